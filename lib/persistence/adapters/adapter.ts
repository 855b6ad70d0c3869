import { onAbort } from '../../primitives/async.js';
import type { Abortable, Cancellation } from '../../primitives/cancellation.js';
import { Clock } from '../../primitives/clock.js';
import { configError, ignore } from '../../primitives/errors.js';
import { callable, demand, fields } from '../../primitives/option-parser.js';
import type { Dialect } from './dialect.js';
import { borrower, cannotCommit, Loan } from './loan.js';
import type { WatchedPool } from './watched-pool.js';

/** A statement's parameter. Every statement casts its parameters, so a client needs to know no types. */
export type SqlValue = string | number | Buffer | null;

export interface TransactionLimits {
  /** Aborts when the handler has timed out or lost its message. */
  readonly signal: AbortSignal;
  /** The handler's timeout, for a client that has a transaction timeout of its own. 0 means none. */
  readonly timeoutMs: number;
}

/** The limits for an adapter that shows them to no code of the user's, and so needs no real signal. */
export class LazyLimits implements TransactionLimits {
  constructor(
    readonly cancellation: Cancellation,
    readonly timeoutMs: number,
  ) {}

  get signal(): AbortSignal {
    return this.cancellation.signal;
  }
}

/**
 * How the outbox reaches its database. `Tx` is the handle of an open transaction in your database library.
 *
 * With a `Database` of your own, the module cannot cancel a running statement or close a silent connection. On MySQL
 * it also locks a message's `key` from the write on, which can deadlock with your own locks. And one statement that
 * follows a deadlock can commit by itself, in which case the inbox parks the message.
 */
export interface Database<Tx = unknown> {
  /**
   * `'mysql'` is for MariaDB too.
   * @default 'postgres'
   */
  readonly dialect?: 'postgres' | 'mysql';
  /**
   * Runs one statement and gives its rows, as objects. Without `tx` it uses the pool. On PostgreSQL the parameters are
   * `$1`, `$2` and so on. On MySQL each is a `?`, and a statement without a result set gives `[{ affectedRows }]`.
   */
  query(sql: string, values: readonly SqlValue[], tx?: Tx): Promise<readonly unknown[]>;
  /**
   * Runs `work` in a new transaction. It commits when `work` resolves, and rolls back when `work` rejects, which it does
   * as soon as `signal` aborts. The handler may still be running then, so the handle must refuse all later statements.
   */
  transaction<T>(work: (tx: Tx) => Promise<T>, limits: TransactionLimits): Promise<T>;
  /** Whether `tx` is a transaction that is still open, and not the pool or the root client. */
  isTransaction(tx: unknown): boolean;
}

export interface AdapterOptions<Tx> {
  /**
   * Opens the module's transactions in place of the adapter, for example to set an isolation level. It must open a new
   * transaction on the adapter's own client. Code that outlives a rollback is then refused every connection of that
   * client, since a library that keeps transactions in an async context would open a new one for it.
   *
   * @example
   * fromTypeOrm(source, { transaction: (work) => source.transaction('SERIALIZABLE', work) })
   */
  transaction?: (work: (tx: Tx) => Promise<unknown>, limits: TransactionLimits) => Promise<unknown>;
}

/** Kept from load time, so that a test's fake timers stop neither a commit nor an embedded database. */
// oxlint-disable-next-line no-restricted-properties -- this waits for a driver's real I/O
const { setImmediate: afterPendingIo } = globalThis;

/** Gives a database library's own promises and sockets their turn. They run on the real event loop, whatever the clock. */
export const nextTurn = (): Promise<unknown> => new Promise(afterPendingIo);

type Opener<Tx> = NonNullable<AdapterOptions<Tx>['transaction']>;

/** What differs between database libraries. */
export interface Library<Tx> extends Pick<Database<Tx>, 'query' | 'isTransaction'> {
  /** The adapter's name, for errors. */
  readonly name: string;
  readonly dialect: Dialect;
  readonly transaction: Opener<Tx>;
  /** Gives the pool under the library, or `undefined` when the module does not know its driver. */
  findPool(clock: Clock): WatchedPool | undefined | Promise<WatchedPool | undefined>;
  /** Gives the value of an expression that runs for every message, for a library that has a cheaper way than `query`. */
  readonly evaluate?: (expression: string, values: SqlValue[], tx: Tx) => Promise<unknown>;
  /** The database runs inside this process, on one session. */
  readonly isEmbedded?: boolean;
  /** For a library without a pool: passes the handle's statements through the loan. */
  guard?(tx: Tx, loan: Loan): void;
  /** The library's own options for a transaction with these limits. `withCls` puts them above the host's defaults. */
  optionsFor?(limits: Pick<TransactionLimits, 'timeoutMs'>): object;
  /** Whether the library would send the statements of code that outlives its transaction to the pool. */
  fallsBackToPool?(): boolean;
  /** Gives the open transaction that the library's own async context holds. */
  readonly ambient?: () => Tx | undefined;
  /** As in `TransactionStore`. */
  readonly resolve?: (handle: unknown) => Tx;
  readonly flush?: (tx: Tx) => Promise<void>;
}

const DRIVER = Symbol.for('nestjs-warren:driver');

/** What the module knows about a shipped adapter beyond `Database`. A user's own `Database` has none. */
export class Driver<Tx = unknown> {
  pool: WatchedPool | undefined;
  /** Gives the transaction that the app's async context holds, for an adapter that knows of one. */
  ambient: (() => Tx | undefined) | undefined;
  private hasNoPool: boolean = false;
  private searching: Promise<void> | undefined;
  private readonly plainTransaction: Database<Tx>['transaction'] = (work, limits) =>
    this.transaction(work, limits, undefined);

  constructor(readonly library: Library<Tx>) {
    this.ambient = library.ambient;
  }

  static of<Tx>(database: Database<Tx>): Driver<Tx> | undefined {
    return (database as { [DRIVER]?: Driver<Tx> })[DRIVER];
  }

  /** Finds the pool, and again when the app has replaced it. Gives a promise only when that takes time. */
  watchPool(clock: Clock): Promise<void> | undefined {
    if (this.hasNoPool || this.pool?.isEnded === false) return undefined;
    const search = async (): Promise<void> => {
      this.pool = await this.library.findPool(clock);
      this.hasNoPool = !this.pool;
    };
    return (this.searching ??= search().finally(() => (this.searching = undefined)));
  }

  /** Without `opener`, transactions are opened in the library's own way. */
  database(opener?: Opener<Tx>): Database<Tx> {
    const { query, isTransaction, dialect } = this.library;
    const transaction: Database<Tx>['transaction'] = opener
      ? (work, limits) => this.transaction(work, limits, opener)
      : this.plainTransaction;
    return Object.assign({ dialect: dialect.name, query, isTransaction, transaction }, { [DRIVER]: this });
  }

  /** Whether no code of the user's stands between the module and the library when `database` opens a transaction. */
  opensPlainly(database: Database<Tx>): boolean {
    return database.transaction === this.plainTransaction;
  }

  private async transaction<T>(
    work: (tx: Tx) => Promise<T>,
    limits: TransactionLimits,
    opener: Opener<Tx> | undefined,
  ): Promise<T> {
    const signal = limits instanceof LazyLimits ? limits.cancellation : limits.signal;
    const given = borrower.getStore();
    // An app may call this itself, without a module whose clock it could use.
    const clock = given?.clock ?? new Clock();
    const searching = this.watchPool(clock);
    if (searching) await unlessAborted(searching, signal);
    signal.throwIfAborted();
    const loan =
      given?.phase === 'offered' || given?.phase === 'opening'
        ? given
        : new Loan(clock, this.library.dialect);
    loan.phase = 'opening';
    loan.isInContext = opener !== undefined || this.library.fallsBackToPool?.() === true;
    loan.timeoutMs = limits.timeoutMs;
    let ending: { value: T } | { error: unknown } | undefined;
    let awaitRollback: () => void = ignore;
    const fail = (error: unknown): void => {
      if (ending) return;
      ending = { error };
      loan.phase = 'closing';
      // The library may fail the work before it has given its own promise.
      void Promise.resolve().then(() => awaitRollback());
    };
    const run = async (tx: Tx): Promise<T> => {
      try {
        signal.throwIfAborted();
        if (ending) throw this.badOpener('must call work only once');
        const value = await unlessAborted(
          borrower.run(loan, () => this.lend(tx, loan, work)),
          signal,
        );
        signal.throwIfAborted();
        ending = { value };
        loan.phase = loan.hasHadCheckout ? 'committing' : 'closing';
        return value;
      } catch (error) {
        fail(error);
        throw error;
      }
    };
    const unwatch = onAbort(signal, () => fail(signal.reason));
    try {
      await new Promise((resolve, reject) => {
        const opened = Promise.resolve(
          borrower.run(loan, () => (opener ?? this.library.transaction)(run, limits)),
        );
        opened.then(resolve, reject);
        awaitRollback = () => void loan.awaitRollback(opened).then(resolve, reject);
      });
      if (!ending) throw this.badOpener('must call work, and await it');
      if ('error' in ending) throw ending.error;
      if (loan.hasHadCheckout && !loan.isCommitted) throw cannotCommit(loan.loss ?? 'no COMMIT succeeded');
      loan.isCommitted = true;
      return ending.value;
    } catch (error) {
      // A rollback that fails too must not hide why the work did.
      throw ending && 'error' in ending ? ending.error : error;
    } finally {
      unwatch();
      loan.end();
    }
  }

  private async lend<T>(tx: Tx, loan: Loan, work: (tx: Tx) => Promise<T>): Promise<T> {
    // Knex calls the work even when its `BEGIN` has failed.
    if (!this.library.isTransaction(tx))
      throw loan.loss ?? this.badOpener('must call work with an open transaction');
    if (this.pool && !loan.checkout)
      throw loan.loss ?? this.badOpener("must open a new transaction, on the adapter's own client");
    loan.lend();
    this.library.guard?.(tx, loan);
    const value = await work(tx);
    // Statements that nobody awaited belong to the transaction, and so do their failures.
    await nextTurn();
    while (loan.unanswered.count > 0) await loan.unanswered.whenZero().then(nextTurn);
    if (loan.misuse) throw loan.misuse;
    return value;
  }

  private badOpener(rule: string): Error {
    return configError([`${this.library.name}: the transaction option ${rule}`]);
  }
}

const optionsParser = fields<AdapterOptions<unknown>>({ transaction: callable() });

export function adapt<Tx>(library: Library<Tx>, options: AdapterOptions<Tx>): Database<Tx> {
  demand(optionsParser, options, `${library.name}: `);
  return new Driver(library).database(options.transaction);
}

export function hasMethods(value: unknown, ...names: string[]): boolean {
  return names.every((name) => typeof (value as Record<string, unknown> | undefined)?.[name] === 'function');
}

export function requireClient(isUsable: unknown, adapter: string, expected: string): asserts isUsable {
  if (!isUsable) throw configError([`${adapter} takes ${expected}`]);
}

/** Ends as `work` does, or rejects with the signal's reason as soon as it aborts. */
export function unlessAborted<T>(work: Promise<T>, signal: Abortable): Promise<T> {
  return new Promise((resolve, reject) => {
    if (signal.aborted) reject(signal.reason);
    const unwatch = onAbort(signal, () => reject(signal.reason));
    work.then(
      (value) => (unwatch(), resolve(value)),
      (error: unknown) => (unwatch(), reject(error)),
    );
  });
}
