import type { Abortable } from '../../primitives/cancellation.js';
import { errorText, RabbitError } from '../../primitives/errors.js';
import type { Log } from '../../primitives/logging/log.js';
import type { SagaRecord } from '../views.js';
import type { LimitStore } from './limit-store.js';
import type { LeaseStore, NextChanges, OutboxStore, RelayStore } from './outbox-store.js';
import type { RecurringStore } from './recurring-store.js';
import type { ListedSaga, SagaId, SagaRow } from './saga-row.js';
import type { StatusStore } from './status-store.js';

export type { ListedSaga, SagaId, SagaRow };

/**
 * All that the outbox, the relay, the inbox and sagas ask of a database. `Tx` is the handle of an open transaction.
 *
 * - Several services share a store, and each is an owner. What is asked for one owner never touches another's data.
 * - Keys, ids and names are compared exactly, and any string comes back as it went in.
 * - Times are the store's own, so instances whose clocks differ still agree.
 * - A method without a `tx` takes effect by itself, wholly or not at all, and ends within a deadline.
 * - `transactions.run` says what kind of failure it has met. When another method rejects, the caller takes the store to
 *   be away and only reports the error. The method may still have taken effect.
 */
export interface Store<Tx = unknown> {
  readonly schema: SchemaStore;
  readonly transactions: TransactionStore<Tx>;
  readonly leases: LeaseStore;
  readonly status: StatusStore;
  readonly limits: LimitStore;
  readonly recurring: RecurringStore;
  outbox(owner: string): OutboxStore<Tx>;
  relay(owner: string): RelayStore;
  inbox(owner: string): InboxStore;
  /** A completed saga counts as gone once `retentionMs` has passed, pruned or not. */
  sagas(owner: string, retentionMs: number): SagaStore<Tx>;
  /** Learns how the database is set up, before any other use. Rejects with `CONFIG` when it would damage the data. */
  prepare(): Promise<void>;
  /**
   * Deletes up to `limit` of the inbox's records, or of the completed sagas, that are older than `retentionMs`, and gives
   * their number. It waits for no transaction, and passes over what one is using.
   */
  prune(kind: 'inbox' | 'sagas', owner: string, retentionMs: number, limit: number): Promise<number>;
}

/** What the command needs, which opens no transactions. */
export type OperatorStore = Pick<Store, 'schema' | 'leases' | 'status' | 'limits' | 'recurring' | 'sagas'>;

export interface SchemaStore {
  /** The version of the tables that this code needs. */
  readonly version: number;
  /**
   * Brings the tables up to `version`, and gives the version that it found, 0 for none. Several instances may do so at
   * once. Rejects with `DATABASE` when a later try may work, and otherwise with `CONFIG`.
   */
  migrate(log?: Pick<Log, 'warn'>): Promise<number>;
  /** Rejects with `CONFIG` when the tables are older than this code. Newer ones work, since migrations only add. */
  requireMigrated(): Promise<void>;
}

export interface TransactionStore<Tx = unknown> {
  /** The same object for two stores whose transactions can be shared. */
  readonly source: object;
  /** How many transactions can be open at once, if that is known. */
  readonly capacity: number | undefined;
  /**
   * Runs `work` in a new transaction, and never rejects. The result is `'committed'` only when all of the work has
   * lasted. It rolls back when `work` rejects, and as soon as the signal aborts, without waiting for `work`. The handle
   * then refuses all further use.
   */
  run<T>(
    terms: TransactionTerms,
    work: (opened: OpenedTransaction<Tx>) => Promise<T>,
  ): Promise<TransactionEnd<T>>;
  /**
   * Rejects with `CONFIG` when `run` could not keep its guarantees with the app's client, and with `DATABASE` while that
   * cannot be found out. The answer is kept.
   */
  verify(): Promise<void>;
  /** The transaction that the app's own async context holds, for a client that knows of one. */
  ambient(): Tx | undefined;
  /** The error of the latest failed statement in the module's transaction of this async context, for a client that sees those. */
  lastError?(): unknown;
  /** For a client whose handle may stand for the transaction of the async context: gives that transaction's own. */
  readonly resolve?: (handle: unknown) => Tx;
  /** For a client with a unit of work: writes the changes that it has kept back. */
  readonly flush?: (tx: Tx) => Promise<void>;
  /** Whether `handle` looks like an open transaction, without asking the database. `OutboxStore.apply` makes sure. */
  isOpen(handle: unknown): boolean;
  /** The id of the transaction that `tx` stands for now, which no other has. The answers for one handle come in order. */
  idOf(tx: Tx): Promise<string>;
  /** Rejects with `TRANSACTION_ENDED` unless `tx` is still the transaction with this id, and can still commit. */
  requireIntact(tx: Tx, id: string): Promise<void>;
  /** Makes the commit of a transaction that the app has opened fail, in a way that the app is told of. */
  failCommit(tx: Tx): Promise<void>;
}

export interface TransactionTerms {
  readonly signal: Abortable;
  /** The longest that one statement, or one wait for a lock, may take. 0 means any time. */
  readonly timeoutMs: number;
  /**
   * One or more messages to record in the inbox, as a part of the transaction. They have one owner and one pattern, and
   * no two have the same identity. The store takes them in a fixed order, so overlapping lists cannot deadlock. While
   * another open transaction has one of them, this one waits only briefly, since the other's process may be frozen, and
   * then ends as `'busy'`.
   */
  readonly entries?: readonly InboxEntry[];
}

export interface OpenedTransaction<Tx = unknown> {
  readonly handle: Tx;
  readonly id: string;
  /** Aborts with the signal of the terms, and when the store has lost the transaction. */
  readonly signal: Abortable;
  /** The app's own function has opened the transaction, and may keep it in an async context. */
  readonly isInContext: boolean;
  /** One for each of the terms' `entries`, in their order. */
  readonly recorded: readonly RecordedEntry[] | undefined;
}

export type TransactionEnd<T> = { readonly kind: 'committed'; readonly value: T } | TransactionFailure;

export interface TransactionFailure {
  /**
   * - `rolled-back`: the work failed or was aborted, or the commit was refused. Nothing speaks against the database.
   * - `conflict`: it met another transaction, as in a deadlock, and may succeed when it is run again.
   * - `busy`: another transaction is handling a message of `entries`.
   * - `away`: no transaction could be opened, or its connection was lost before the commit.
   * - `read-only`: the database takes no writes, as the old primary after a failover.
   * - `in-doubt`: the commit was not answered, so it may have happened.
   * - `escaped`: the work ended the transaction itself, so a part of it may have lasted.
   *
   * After any but the last two, nothing has lasted.
   */
  readonly kind: 'rolled-back' | 'conflict' | 'busy' | 'away' | 'read-only' | 'in-doubt' | 'escaped';
  /** What the work rejected with, the signal's reason, or else the store's own error. */
  readonly error: unknown;
  /** Why the connection could not be used, if that is what has happened. */
  readonly loss?: unknown;
}

export interface InboxEntry {
  readonly owner: string;
  /** The message's queue, route and id. */
  readonly identity: readonly string[];
  /** The pattern of a handler of the Nest dialect, whose messages all have one route. Empty for any other. */
  readonly pattern: string;
}

export interface RecordedEntry {
  /** `false` when a transaction with the same owner, identity and pattern has committed. */
  readonly isNew: boolean;
  /** `undefined` from a store that has no failovers, and so loses no commit. */
  readonly record: InboxRecord | undefined;
}

/** Where a message's record was written. */
export interface InboxRecord {
  /** The store's short form of the identity. */
  readonly digest: string;
  readonly pattern: string;
  readonly server: string;
}

/** What the inbox asks outside its transactions. A message is recorded by `TransactionTerms.entries`. */
export interface InboxStore {
  /** Rejects unless a message could be recorded now. It leaves nothing behind. */
  probe(): Promise<void>;
  /** Names the server that answers. The name changes whenever commits may have been lost, as in a failover. */
  server(): Promise<string>;
  /** The records that `server` does not have. Rejects when another server answers. */
  missing(records: readonly InboxRecord[], server: string): Promise<Set<InboxRecord>>;
}

export interface SagaStore<Tx = unknown> {
  /** Gives a saga's newest state, and keeps others from locking it until `tx` ends. `undefined` when there is none. */
  lock(tx: Tx, id: SagaId): Promise<SagaRow | undefined>;
  /** As `lock`, but it also locks a key that has no saga, so that two starts wait for each other. Save before the commit. */
  lockOrAdd(tx: Tx, id: SagaId): Promise<SagaRow | undefined>;
  /**
   * Writes a saga that `tx` has locked. `isNew` is for its first step, which may replace an earlier saga of that key. To
   * save round trips, a store may also make the first changes of `next`, as `OutboxStore.apply` would. It then gives their number.
   */
  save(tx: Tx, id: SagaId, row: SagaRow, isNew: boolean, next?: NextChanges): Promise<number | void>;
  /** Deletes a saga that `tx` has locked. */
  delete(tx: Tx, id: SagaId): Promise<void>;
  /** Reads without waiting for a lock. With `tx`, it sees what that transaction has written. So do the next two. */
  find(tx: Tx | undefined, id: SagaId): Promise<ListedSaga | undefined>;
  /** The sagas that started at least `olderThanMs` ago. Running ones come oldest first, and completed ones newest first. */
  list(
    tx: Tx | undefined,
    name: string,
    status: SagaRecord['status'],
    olderThanMs: number,
    limit: number,
  ): Promise<ListedSaga[]>;
  /** When the scheduled messages with these ids are due, in epoch milliseconds. One that has been sent is missing. */
  scheduledTimes(tx: Tx | undefined, scheduleIds: readonly string[]): Promise<Map<string, number>>;
}

/** `what` is a clause such as "The sagas cannot be read". */
export function databaseError(what: string, cause: unknown): RabbitError {
  return new RabbitError('DATABASE', `${what}: ${errorText(cause)}`, { cause });
}
