import type { SagaEnding } from '../views.js';
import type { DueTime } from './outbox-store.js';

export interface SagaId {
  readonly name: string;
  readonly key: string;
}

/** What a step reads and writes. */
export interface SagaRow {
  /** Any value that JSON keeps. */
  readonly state: unknown;
  readonly version: number;
  /** The timeouts that are set, by their names. */
  readonly timeouts: ReadonlyMap<string, SagaTimeoutRow>;
  readonly isCompleted: boolean;
  readonly endedBy: SagaEnding | undefined;
}

interface SagaTimeoutRow {
  /** A timeout's message runs only while its token is the one in the saga's row. */
  readonly token: string;
  /** A delay counts from `save`, and is read back as a time. Release 0.2.0 stores neither. */
  readonly due: DueTime | undefined;
}

export interface ListedSaga extends SagaRow {
  readonly key: string;
  readonly startedMs: number;
  readonly updatedMs: number;
}
