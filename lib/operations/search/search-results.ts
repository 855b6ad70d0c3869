import type { ParkedMessageView } from '../../poison/parked-views.js';
import type { TextMatch } from '../../poison/search-text.js';
import type { MessageState } from '../../persistence/store/status-store.js';
import type { SagaRecord } from '../../persistence/views.js';

// What a search gives, as plain JSON. `warren find --json` prints it, so its names are public.

export interface ParkedHit {
  readonly kind: 'parked';
  readonly match: TextMatch;
  /** The work queue to which it would be replayed. */
  readonly queue: string;
  readonly poisonQueue: string;
  readonly message: ParkedMessageView;
}

export interface OutboxHit {
  readonly kind: 'outbox';
  readonly match: TextMatch;
  readonly state: MessageState;
  readonly owner: string;
  /** The row's id, which `warren outbox` takes. */
  readonly id: string;
  readonly messageId: string | null;
  readonly exchange: string;
  readonly routingKey: string;
  readonly key: string | null;
  readonly scheduleId: string | null;
  readonly error: string | null;
  readonly createdAt: string | null;
  readonly dueAt: string | null;
}

export interface SagaHit {
  readonly kind: 'saga';
  readonly match: TextMatch;
  readonly owner: string;
  readonly name: string;
  readonly key: string;
  readonly status: 'running' | 'completed';
  readonly endedBy?: SagaRecord['endedBy'];
  readonly revision: string;
  readonly updatedAt: string;
}

export type Hit = ParkedHit | OutboxHit | SagaHit;

/** A poison queue, the outbox's rows of one state, or the sagas. */
export interface Place {
  readonly kind: Hit['kind'];
  /** The poison queue's name, the state of the rows, or `sagas`. */
  readonly name: string;
  /** Only `searched` means that all of it was read. */
  state: 'waiting' | 'searching' | 'searched' | 'failed' | 'stopped';
  read: number;
  /** What a poison queue held at the start. */
  total?: number;
  /** The matches beyond the limit count too. */
  matched: number;
}

/** Something in which the text may be, though the search has not found it there. */
export interface Gap {
  readonly what: string;
  readonly why: string;
  /** Whether a fault is the reason, so that another search may get further. */
  readonly isFailure: boolean;
}

export interface SearchReport {
  readonly places: readonly Place[];
  readonly notSearched: readonly Gap[];
}
