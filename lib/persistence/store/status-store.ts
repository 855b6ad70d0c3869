import type { OutboxBacklog, SagaEnding, SagaRecord } from '../views.js';
import type { ListedSaga, SagaId } from './saga-row.js';

/** The id that an operator sees: a number, and a checksum without which it finds whichever message has that number now. */
export const SHOWN_ID_PATTERN = /^\d{1,18}(-[0-9a-f]{1,8})?$/;

/**
 * What an operator reads and does. Where `owner` is `undefined`, a method covers all owners. A write takes one row, so
 * that it cannot deadlock with the relay or with the app's transactions.
 */
export interface StatusStore {
  /** One entry for each owner that has messages or a relay, by name. Without `withScheduled`, those count as none. */
  counts(owner: string | undefined, withScheduled: boolean): Promise<OwnerCounts[]>;
  /** Scheduled messages come earliest first, and the others oldest first. With `id`, only that message comes. */
  messages(owner: string, state: MessageState, page: Page, id?: string): Promise<ListedRow[]>;
  /** Gives a stuck message's key the next turn, in which it is found as `'requested'`. `false` without such a message. */
  retry(owner: string | undefined, id: string): Promise<boolean>;
  /** Deletes a stuck message, and lets those behind it go. The relay may be sending it. `false` without such a message. */
  discard(owner: string | undefined, id: string): Promise<boolean>;
  /** Deletes a scheduled message, which the relay then never gets. `false` without such a message. */
  cancel(owner: string | undefined, id: string): Promise<boolean>;
  /** The kinds of saga that have rows, by owner and name. It may read the whole table. */
  sagaNames(owner: string | undefined): Promise<SagaName[]>;
  /** Running sagas come oldest first, and completed ones newest first, until they are pruned. */
  sagas(kind: SagaName, status: SagaRecord['status'], page: Page): Promise<PagedSaga[]>;
  /**
   * Completes a running saga, clears its timeouts and deletes their messages. Its state and version stay. It waits for
   * a step that is under way, and does nothing and gives `false` when the saga has changed since it was read.
   */
  abortSaga(owner: string, id: SagaId, abort: SagaAbort): Promise<boolean>;
}

/** The backlog is the messages in the outbox, and the held ones. */
export type OwnerCounts = Omit<OutboxBacklog, 'adoptedBy' | 'problem'>;

/** A stuck message is a held one with an error. The waiting ones are the rest of the backlog. */
export type MessageState = 'waiting' | 'stuck' | 'scheduled';

/** A row's place in its list, in the store's own form. It still works when the row has gone. */
export type Cursor = readonly [order: string, tie: string];

/** A page that reaches neither `rows` nor `bytes` is the last of its list. */
export interface Page {
  /** The cursor of the last row of the page before. */
  readonly after?: Cursor;
  readonly rows: number;
  /** The row that passes this sum of the sizes of bodies, or of states, is the last. Without it, bodies come empty. */
  readonly bytes?: number;
}

/** A row that was damaged by hand is listed too, so that it can be discarded. */
export interface ListedRow {
  readonly id: string;
  readonly cursor: Cursor;
  readonly key: string | null;
  readonly envelope: string;
  readonly body: Buffer;
  /** When it joined the backlog, in epoch milliseconds. `null` for a scheduled message. */
  readonly createdMs: number | null;
  /** When its next try, or its scheduled time, is due. `null` for a waiting message. */
  readonly dueMs: number | null;
  readonly scheduleId: string | null;
  /** These are 0, `null` and 0 unless the message is stuck. */
  readonly attempts: number;
  readonly error: string | null;
  /** How many messages of its key wait behind it. */
  readonly waiting: number;
}

export interface SagaName {
  readonly owner: string;
  readonly name: string;
}

export interface PagedSaga extends ListedSaga {
  readonly cursor: Cursor;
}

export interface SagaAbort {
  /** Exactly as the read gave it. */
  readonly updatedMs: number;
  readonly endedBy: SagaEnding;
  /** The scheduled messages of the timeouts that the read gave. */
  readonly scheduleIds: readonly string[];
}
