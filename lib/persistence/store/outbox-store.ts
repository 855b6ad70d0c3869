/**
 * One owner's writes inside transactions. A message is in one of three places: it is scheduled until its time, then in
 * the outbox, and held when its key is blocked or has been set aside.
 */
export interface OutboxStore<Tx = unknown> {
  /**
   * Makes a change a part of the transaction whose id is `expectedId`, and does nothing if `tx` is no longer that one. A
   * handle still looks open while its rollback is on its way, and the change must not then last by itself.
   *
   * Without `expectedId`, a store changes nothing unless it can tell that `tx` is inside a transaction. The caller then
   * asks again with the id that it was given.
   */
  apply(tx: Tx, change: OutboxChange, expectedId?: string): Promise<AppliedChange>;
}

export type OutboxChange =
  /** Messages of one key reach the relay in the order of their commits, and within a commit in that of the calls. */
  | ({ readonly kind: 'add'; readonly envelope: string; readonly body: Buffer } & Placement)
  /** Deletes a scheduled message. If there was one, and the transaction commits, the relay never gets it. */
  | { readonly kind: 'cancel'; readonly scheduleId: string };

/** The changes that follow another write in the transaction with this id, in their order. */
export interface NextChanges {
  readonly transactionId: string;
  readonly changes: readonly OutboxChange[];
}

/** Where a message stands among the others. Keys and ids must stay under about 400 characters, to fit an index. */
export interface Placement {
  readonly key?: string;
  readonly due?: DueTime;
  /** A later message with the same id replaces this one while it is scheduled. */
  readonly scheduleId?: string;
}

/** The key of messages that are in order only among those of their own transaction. */
export const transactionKey = (transactionId: string): string => `transaction ${transactionId}`;

/** When a scheduled message is due: at a time in epoch milliseconds, or after a delay on the store's clock. */
export type DueTime = { readonly atMs: number } | { readonly afterMs: number };

export interface AppliedChange {
  readonly transactionId: string;
  /** `undefined` when the change was not made, and `false` when there was nothing to cancel. */
  readonly isDone: boolean | undefined;
}

/**
 * How a relay reads, moves and deletes one owner's messages. A read gives each key's oldest messages, in order and
 * without a gap. A write may safely run twice, after the lease is lost, or on another server than the read before it.
 */
export interface RelayStore {
  /** All that an idle relay has to ask. */
  outlook(): Promise<Outlook>;
  /**
   * The oldest committed messages of the outbox, including any that committed after later ones were read. Given a
   * message of a blocked key as `past`, it passes over the messages of all such keys, for a bounded stretch.
   */
  ready(limits: ReadLimits, past?: RowIdentity): Promise<RelayRow[]>;
  /** Whether other keys have messages behind these in the outbox. Behind a very long run it may guess that they have. */
  hasOthersBehind(rows: readonly RelayRow[]): Promise<boolean>;
  /**
   * The first held messages of the keys whose turn has come, other than `skipped`. The keys share the limits evenly, and
   * one that has got a turn goes to the back.
   */
  held(limits: ReadLimits, skipped: readonly string[], rowsPerKey: number): Promise<RelayRow[]>;
  /** Moves the scheduled messages that are due into the outbox, earliest first. It skips those that a user is changing. */
  moveDue(limit: number): Promise<number>;
  /** Deletes messages from the outbox or from the held ones, wherever they are now. `rows` is not empty. */
  remove(rows: readonly RowIdentity[]): Promise<void>;
  /**
   * Moves messages from the outbox to the held ones, and blocks their keys. The earlier messages of those keys move too,
   * so that a key's held messages always come before those in the outbox. `rows` is not empty.
   */
  hold(rows: readonly RowIdentity[]): Promise<void>;
  /** Stores the errors of held messages, and puts off their keys' next turn. It gives those that were tried. */
  recordRefusals(refusals: readonly RefusedRow[]): Promise<RecordedRefusal[]>;
  /** Unblocks the keys whose turn has come and whose held messages are all gone, other than `skipped`. */
  unblockEmptyKeys(skipped: readonly string[]): Promise<void>;
}

/** After a failover a store may hand out an id again, so an id names a message only together with its stamp. */
export interface RowIdentity {
  readonly id: string;
  readonly stamp: string;
}

/** A message as the relay reads it. */
export interface RelayRow extends RowIdentity {
  /** The store's form of the key. A message without one has a key of its own here, and so waits for no other. */
  readonly key: string;
  /**
   * Where it was found: in the outbox; in the outbox with a blocked key, and so without its envelope and body; among
   * the held messages; or there, after an operator asked for a try.
   */
  readonly found: 'ready' | 'blocked' | 'held' | 'requested';
  readonly attempts: number;
  readonly envelope: string;
  readonly body: Uint8Array;
}

export interface ReadLimits {
  readonly rows: number;
  /** The row that passes this sum of body sizes is the last. */
  readonly bytes: number;
  /** The messages that the relay has in memory. */
  readonly except: readonly RowIdentity[];
}

export interface Outlook {
  readonly hasReady: boolean;
  /** Milliseconds until the next scheduled message is due; `Infinity` without one. */
  readonly scheduledMs: number;
  /** Milliseconds until the next blocked key's turn; `Infinity` without one. */
  readonly heldMs: number;
}

export interface RefusedRow extends RowIdentity {
  readonly attempts: number;
  /** `undefined` when the message was not tried, and only waits longer. */
  readonly error: string | undefined;
  readonly retryInMs: number;
}

/** A refusal that is now stored. `id` is the one that the status shows. */
export interface RecordedRefusal {
  readonly id: string;
  readonly attempts: number;
  readonly error: string;
}

/** An owner's messages are adopted, or reported, when it has had no relay for this long. */
export const ABSENCE_MS = 60_000;

/** Between two adoptions the lease is free for this long, in which a relay on standby asks several times. */
export const ADOPTION_GAP_MS = 2000;

/** Who may send each owner's messages, and to which broker they belong. */
export interface LeaseStore {
  /**
   * Takes or renews a lease, which at most one claim holds at a time. Gives `false` while it is another's. An adopter
   * gets it only with the owner's present marker, and only while `Attendance.isAdoptable`.
   */
  take(claim: LeaseClaim, leaseMs: number): Promise<boolean>;
  /** Ends the lease now, if this claim holds it. The owner's marker stays. */
  release(claim: LeaseClaim): Promise<void>;
  /** Every owner that has messages or has had a relay, by name. Its cost does not grow with their backlogs. */
  attendance(): Promise<Attendance[]>;
  /** Stores an owner's marker. Gives `false` when another instance has replaced `previous` first. */
  mark(owner: string, marker: string | null, previous: string | null): Promise<boolean>;
  /** Gives `owner` the marker of `like`. Gives `false` when that one has none. */
  shareMarker(owner: string, like: string): Promise<boolean>;
}

export interface LeaseClaim {
  readonly owner: string;
  /** Names one relay. It has no spaces. */
  readonly instance: string;
  readonly adopter?: Adopter;
}

/** An adopter adds this and its own owner to its name as a holder. */
export const ADOPTER_MARK = ' of ';

export const holderOf = ({ instance, adopter }: LeaseClaim): string =>
  adopter ? instance + ADOPTER_MARK + adopter.owner : instance;

/** The relay of `owner` sends another owner's messages, having found that one's `marker` on its own broker. */
export interface Adopter {
  readonly owner: string;
  readonly marker: string;
}

/** Whether anybody looks after an owner's messages. */
export interface Attendance {
  readonly owner: string;
  /** The queue that marks its broker, if one is known. */
  readonly marker: string | null;
  /** One of its own relays holds its lease. */
  readonly isLed: boolean;
  /** The owner whose relay holds its lease, or was the last to. */
  readonly adopter: string | null;
  /** Its lease has been free for `ABSENCE_MS`, or after an adopter for `ADOPTION_GAP_MS`. */
  readonly isAdoptable: boolean;
  /** `'later'` when all of its messages wait for their time or their next try. */
  readonly messages: 'none' | 'later' | 'due';
  /** A message has been due for `ABSENCE_MS`, and no relay is at work on it. */
  readonly isOverdue: boolean;
}
