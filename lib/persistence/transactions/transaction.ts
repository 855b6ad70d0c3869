import { WaitGroup } from '../../primitives/concurrency.js';
import { RabbitError } from '../../primitives/errors.js';
import { errorText } from '../../primitives/logging/text.js';
import { ignore, onAbort, within } from '../../primitives/waiting.js';
import type { Driver } from '../adapters/adapter.js';
import type { Database, TransactionLimits } from '../adapters/database.js';
import { borrower, cannotCommit, Loan } from '../adapters/loan.js';
import { isAfterFailure, isServerError, isSessionEnd } from '../adapters/sql-state.js';
import { transactionContext } from '../adapters/transaction-contexts.js';
import { unlessAborted } from '../adapters/unless-aborted.js';
import { awaitAnswer } from '../postgres/bounded-runner.js';
import type { ServerLimits, TransactionQueries } from '../postgres/transaction-queries.js';
import { Pulse } from './pulse.js';

/** How long a user's own `Database` may take to roll back after an abort. */
const ROLLBACK_MS = 10_000;

/** The transaction in whose work the present code was started. It may have ended since. */
export const currentTransaction = transactionContext<Transaction>();

export interface TransactionDeps {
  readonly database: Database;
  readonly driver: Driver | undefined;
  readonly queries: TransactionQueries;
  /** How long the server lets a transaction be idle, which only a frozen or cut-off process is. 0 means for ever. */
  readonly idleMs: number;
}

/** A transaction's first statement. It sets the limits, and gives the transaction's id. */
export type FirstStatement = (tx: unknown, limits: ServerLimits) => Promise<string>;

/** One transaction that the module opens and ends: for an inbox handler, or for `outbox.transaction`. */
export class Transaction {
  /** It is `ending` from the end of its work until the commit is answered. A commit whose answer is lost counts as failed. */
  state: 'opening' | 'open' | 'ending' | 'committed' | 'failed' = 'opening';
  handle: unknown;
  id: string = '';
  hasBegun: boolean = false;
  hasAskedToCommit: boolean = false;
  /** Why the connection cannot be used, as found from outside the loan. */
  private ownLoss: unknown;
  /** The work ended the transaction itself, on a handle that the module cannot guard, so its writes may have lasted. */
  hasEscaped: boolean = false;
  /** The key of the messages that `Publisher` adds. By default they are in order only among themselves. */
  orderKey: string | undefined;
  /** Gives the id of a message that is added without one. By default that is a random one. */
  idOf: ((route: string, body: Buffer) => string) | undefined;
  readonly loan = new Loan('offered');
  /** The writes to the outbox and the joined work that have not ended. The commit waits for them, awaited or not. */
  readonly unfinished = new WaitGroup();
  readonly ended: Promise<void>;
  /** The transaction on another database inside whose work this one was opened. */
  readonly outer: Transaction | undefined;
  private announceEnd: () => void = ignore;
  private doom: { readonly error: unknown } | undefined;
  private readonly stopping = new AbortController();

  constructor(
    readonly deps: TransactionDeps,
    private readonly limits: TransactionLimits,
  ) {
    const outer = currentTransaction.getStore();
    this.outer = outer?.state === 'open' ? outer : undefined;
    this.ended = new Promise((resolve) => (this.announceEnd = resolve));
  }

  /** Why the connection could not be used, if that is what has happened. */
  get loss(): unknown {
    return this.ownLoss ?? this.loan.loss;
  }

  /** The handle of a transaction or savepoint that the app has opened inside this one, around the present code. */
  get innerHandle(): unknown {
    const ambient = this.state === 'open' ? this.deps.driver?.ambient?.() : undefined;
    return ambient === this.handle ? undefined : ambient;
  }

  /** Commits when `work` resolves. It rolls back when `work` rejects, and as soon as the signal aborts. */
  async run<T>(first: FirstStatement, work: (tx: unknown) => T | Promise<T>): Promise<T> {
    const { database, driver, queries } = this.deps;
    const { signal: outer, timeoutMs } = this.limits;
    const { signal } = this.stopping;
    const isEmbedded = driver?.library.isEmbedded;
    if (outer.aborted) this.stop(outer.reason);
    const unwatch = onAbort(outer, () => this.stop(outer.reason));
    // An embedded database has no socket to lose, and its one session may be taken for long.
    const stopWaiting = isEmbedded ? ignore : awaitAnswer(this.loan, driver, (error) => this.lose(error));
    let pulse: Pulse | undefined;
    const inside = async (tx: unknown): Promise<T> => {
      signal.throwIfAborted();
      if (this.loan.phase === 'offered') this.loan.end();
      this.handle = tx;
      this.id = await first(
        tx,
        isEmbedded ? { statementMs: 0, idleMs: 0 } : { statementMs: timeoutMs, idleMs: this.deps.idleMs },
      );
      stopWaiting();
      signal.throwIfAborted();
      if (!isEmbedded) pulse = new Pulse(this, queries, (error) => this.lose(error));
      return this.perform(work);
    };
    try {
      const transaction = borrower.run(this.loan, () =>
        database.transaction((tx) => unlessAborted(inside(tx), signal), { signal, timeoutMs }),
      );
      const value = await this.bounded(transaction).catch((error: unknown) => {
        // Where the module does not see the connection, only the error tells a lost commit from a refused one.
        const isUnseen = this.hasAskedToCommit && !this.loan.hasHadCheckout && !isEmbedded && !signal.aborted;
        if (isUnseen && (isSessionEnd(error) || !isServerError(error))) this.ownLoss ??= error;
        throw error;
      });
      if (!this.loan.hasHadCheckout) await this.proveCommitted();
      this.state = 'committed';
      return value;
    } catch (error) {
      this.state = 'failed';
      throw error;
    } finally {
      stopWaiting();
      unwatch();
      pulse?.stop();
      this.announceEnd();
    }
  }

  /** Runs `work` in a transaction that the app has opened, and ends itself. As with `join`, a failure dooms it. */
  async runInside<T>(handle: unknown, work: (tx: unknown) => T | Promise<T>): Promise<T> {
    this.handle = handle;
    this.id = await this.deps.queries.idOf(handle);
    try {
      const value = await this.perform(work);
      this.state = 'committed';
      return value;
    } catch (error) {
      await this.deps.queries.failCommit(handle).catch(ignore);
      throw error;
    } finally {
      this.announceEnd();
    }
  }

  /** Runs more work in this transaction. If that fails, the transaction cannot commit, even when the error is caught. */
  async join<T>(work: (tx: unknown) => T | Promise<T>): Promise<T> {
    this.unfinished.add();
    try {
      return await work(this.handle);
    } catch (error) {
      this.doom ??= { error };
      throw error;
    } finally {
      this.unfinished.remove();
    }
  }

  private async perform<T>(work: (tx: unknown) => T | Promise<T>): Promise<T> {
    this.state = 'open';
    this.hasBegun = true;
    try {
      const value = await currentTransaction.run(this, work, this.handle);
      while (this.unfinished.count > 0) await this.unfinished.whenZero();
      this.stopping.signal.throwIfAborted();
      if (this.doom) throw this.doom.error;
      this.state = 'ending';
      if (!this.loan.hasHadCheckout) await this.proveAlive();
      this.hasAskedToCommit = this.loss === undefined;
      return value;
    } catch (error) {
      const wasOpen = this.state === 'open';
      this.state = 'failed';
      if (wasOpen && !this.loan.hasHadCheckout) await this.proveAlive().catch(ignore);
      throw error;
    }
  }

  /** Where the module does not see the statements, it asks the server whether this is still the same, sound transaction. */
  private async proveAlive(): Promise<void> {
    const id = await this.deps.queries.idOf(this.handle).catch((cause: unknown) => {
      if (this.loan.misuse) throw this.loan.misuse;
      if (!isAfterFailure(cause) && !this.stopping.signal.aborted) this.ownLoss ??= cause;
      throw cannotCommit(cause);
    });
    this.hasEscaped = id !== this.id;
    if (this.hasEscaped)
      throw new RabbitError(
        'TRANSACTION_ENDED',
        'COMMIT or ROLLBACK was run inside the transaction, so a part of its work may have lasted',
      );
  }

  private async proveCommitted(): Promise<void> {
    const hasCommitted = await this.deps.queries.hasCommitted(this.id).catch((cause: unknown) => {
      throw (this.ownLoss ??= cause);
    });
    if (!hasCommitted) throw cannotCommit('the database rolled it back');
  }

  /** A user's own `Database` may wait for ever for its rollback. */
  private bounded<T>(transaction: Promise<T>): Promise<T> {
    const { signal } = this.stopping;
    return unlessAborted(transaction, signal).catch((error: unknown) => {
      if (!signal.aborted) throw error;
      return within(transaction, ROLLBACK_MS, () => {
        if (this.loan.hasStreamed) this.loan.end();
        else this.lose(new RabbitError('DATABASE', `the database did not answer after: ${errorText(error)}`));
        throw error;
      });
    });
  }

  private stop(reason: unknown): void {
    if (this.state === 'open') this.state = 'failed';
    this.stopping.abort(reason);
  }

  private lose(error: RabbitError): void {
    this.ownLoss ??= error;
    this.stop(error);
    this.loan.giveUp(error);
  }
}
