import { configError } from '../../primitives/errors.js';
import { callable, demand, fields } from '../../primitives/option-parser.js';
import { ignore, onAbort } from '../../primitives/waiting.js';
import type { AdapterOptions, Database, TransactionLimits } from './database.js';
import { borrower, cannotCommit, Loan } from './loan.js';
import { unlessAborted } from './unless-aborted.js';
import { type PgPool, WatchedPool } from './watched-pool.js';

/** Kept from load time, so that a test's fake timers do not stop a commit. */
const { setImmediate } = globalThis;

export type Opener<Tx> = NonNullable<AdapterOptions<Tx>['transaction']>;

/** What differs between database libraries. */
export interface Library<Tx> extends Pick<Database<Tx>, 'query' | 'isTransaction'> {
  /** The adapter's name, for errors. */
  readonly name: string;
  readonly transaction: Opener<Tx>;
  /** Gives the pg pool under the library, or `undefined` when it uses another driver. */
  findPool(): PgPool | undefined | Promise<PgPool | undefined>;
  /** The database runs inside this process, on one session. */
  readonly isEmbedded?: boolean;
  /** For a library without a pg pool: passes the handle's statements through the loan. */
  guard?(tx: Tx, loan: Loan): void;
  /** The library's own options for a transaction with these limits, for whoever opens one in its place. */
  optionsFor?(limits: Pick<TransactionLimits, 'timeoutMs'>): object;
}

const DRIVER = Symbol.for('nestjs-warren:driver');

/** What the module knows about a shipped adapter beyond `Database`. A user's own `Database` has none. */
export class Driver<Tx = unknown> {
  pool: WatchedPool | undefined;
  /** Gives the transaction that the app's async context holds, for an adapter that knows of one. */
  ambient: (() => Tx | undefined) | undefined;
  private hasNoPool: boolean = false;
  private searching: Promise<void> | undefined;

  constructor(readonly library: Library<Tx>) {}

  static of<Tx>(database: Database<Tx>): Driver<Tx> | undefined {
    return (database as { [DRIVER]?: Driver<Tx> })[DRIVER];
  }

  /** Finds the pool, and again when the app has replaced it. Gives a promise only when that takes time. */
  watchPool(): Promise<void> | undefined {
    if (this.hasNoPool || this.pool?.isEnded === false) return undefined;
    const search = async (): Promise<void> => {
      const found = await this.library.findPool();
      this.hasNoPool = !found;
      this.pool = found && WatchedPool.of(found);
    };
    return (this.searching ??= search().finally(() => (this.searching = undefined)));
  }

  /** Without `opener`, transactions are opened in the library's own way. */
  database(opener?: Opener<Tx>): Database<Tx> {
    const { query, isTransaction } = this.library;
    const transaction: Database<Tx>['transaction'] = (work, limits) => this.transaction(work, limits, opener);
    return Object.assign({ query, isTransaction, transaction }, { [DRIVER]: this });
  }

  private async transaction<T>(
    work: (tx: Tx) => Promise<T>,
    limits: TransactionLimits,
    opener: Opener<Tx> | undefined,
  ): Promise<T> {
    const { signal } = limits;
    await unlessAborted(this.watchPool() ?? Promise.resolve(), signal);
    const given = borrower.getStore();
    const loan = given?.phase === 'offered' || given?.phase === 'opening' ? given : new Loan();
    loan.phase = 'opening';
    loan.isInContext = opener !== undefined;
    loan.timeoutMs = limits.timeoutMs;
    let ending: { value: T } | { error: unknown } | undefined;
    let fail: (error: unknown) => void = ignore;
    const failed = new Promise<void>((resolve) => {
      fail = (error) => {
        if (ending) return;
        ending = { error };
        loan.phase = 'closing';
        resolve();
      };
    });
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
    const opened = borrower.run(loan, async () => (opener ?? this.library.transaction)(run, limits));
    try {
      await Promise.race([opened, failed.then(() => loan.awaitRollback(opened))]);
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
    if (!this.library.isTransaction(tx)) throw this.badOpener('must call work with an open transaction');
    if (this.pool && !loan.checkout)
      throw loan.loss ?? this.badOpener("must open a new transaction, on the adapter's own client");
    loan.lend();
    this.library.guard?.(tx, loan);
    const value = await work(tx);
    // Statements that nobody awaited belong to the transaction, and so do their failures.
    await new Promise(setImmediate);
    while (loan.unanswered.count > 0) await loan.unanswered.whenZero().then(() => new Promise(setImmediate));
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

export function requireClient(isUsable: boolean, adapter: string, expected: string): void {
  if (!isUsable) throw configError([`${adapter} takes ${expected}`]);
}
