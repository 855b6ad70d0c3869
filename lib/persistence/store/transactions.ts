import { DEFAULT_TIMEOUT_MS } from '../../consuming/handlers/handler-builder.js';
import { WaitGroup } from '../../primitives/async.js';
import { Cancellation } from '../../primitives/cancellation.js';
import type { Clock } from '../../primitives/clock.js';
import { hasCode, ignore, RabbitError } from '../../primitives/errors.js';
import {
  databaseError,
  type OpenedTransaction,
  type RecordedEntry,
  type TransactionFailure,
  type TransactionStore,
  type TransactionTerms,
} from './store.js';
import { transactionContext } from './transaction-contexts.js';

type Work<T> = (tx: unknown) => T | Promise<T>;

/** The transaction in whose work the present code was started. It may have ended since. */
export const currentTransaction = transactionContext<Transaction>();

/** Finds, joins and opens the transactions of one store. */
export class Transactions {
  constructor(
    readonly store: TransactionStore,
    private readonly clock: Clock,
  ) {}

  /** The transaction on this store's database in which the present code was started, open or not. */
  get current(): Transaction | undefined {
    let transaction = currentTransaction.getStore();
    while (transaction && transaction.store.source !== this.store.source) transaction = transaction.outer;
    return transaction;
  }

  /** The handle of the innermost transaction that is open around the present code, be it the module's or the app's. */
  get openHandle(): unknown {
    const { current } = this;
    return current?.state === 'open' ? (current.innerHandle ?? current.handle) : this.store.ambient();
  }

  /** Runs `work` in a transaction: in the one that is open in this async context, or else in a new one. */
  async run<T>(work: Work<T>, timeoutMs: number = DEFAULT_TIMEOUT_MS): Promise<T> {
    const { current, store } = this;
    if (current?.state === 'open' && !current.innerHandle) return current.join(work);
    if (current?.state === 'ending') await current.ended();
    if (current?.state === 'failed')
      throw new RabbitError(
        'TRANSACTION_ENDED',
        'This code has outlived a transaction that rolled back, so it may not open another',
      );
    const ambient = this.openHandle;
    if (ambient !== undefined) return new Transaction(store).runInside(ambient, work);
    await store.verify();
    const deadline = new Cancellation();
    const expire = (): void =>
      deadline.abort(new RabbitError('TIMEOUT', `The transaction did not end within ${timeoutMs} ms`));
    const timer = timeoutMs > 0 ? this.clock.after(timeoutMs, expire) : undefined;
    const transaction = new Transaction(store);
    try {
      return await transaction.run({ signal: deadline, timeoutMs }, work);
    } catch (error) {
      throw explained(error, transaction);
    } finally {
      timer?.cancel();
    }
  }
}

/** The work's own errors reach the caller as they are. */
function explained(error: unknown, { hasBegun, failure }: Transaction): unknown {
  const cause = failure?.loss ?? error;
  if (failure?.kind === 'in-doubt')
    return databaseError('The commit was not answered, so it may or may not have happened', cause);
  return hasBegun || hasCode(error, 'CONFIG', 'TIMEOUT')
    ? error
    : databaseError('A transaction cannot be opened', cause);
}

/** One run of an inbox handler or of `outbox.transaction`, as the code inside it sees it. */
export class Transaction {
  handle: unknown;
  id: string = '';
  /** Whether the work has been called. */
  hasBegun: boolean = false;
  failure: TransactionFailure | undefined;
  /** The key of the messages that `Publisher` adds. By default they are in order only among themselves. */
  orderKey: string | undefined;
  /** Gives the id of a message that is added without one. By default that is a random one. */
  idOf: ((route: string, body: Buffer) => string) | undefined;
  /** What the store has said of a transaction that the module has opened. */
  opened: OpenedTransaction | undefined;
  /** The writes to the outbox and the joined work that have not ended. The commit waits for them, awaited or not. */
  readonly unfinished = new WaitGroup();
  /** The transaction on another database inside whose work this one was opened. */
  readonly outer: Transaction | undefined;
  private phase: 'opening' | 'open' | 'ending' | 'committed' | 'failed' = 'opening';
  /** Counts this transaction until it has ended. */
  private readonly underWay = new WaitGroup();
  private doom: { readonly error: unknown } | undefined;

  constructor(readonly store: TransactionStore) {
    const outer = currentTransaction.getStore();
    this.outer = outer?.state === 'open' ? outer : undefined;
    this.underWay.add();
  }

  ended(): Promise<void> {
    return this.underWay.whenZero();
  }

  /** `'ending'` lasts from the end of the work until the commit is answered. A commit in doubt counts as failed. */
  get state(): Transaction['phase'] {
    return this.phase === 'open' && this.opened?.signal.aborted ? 'failed' : this.phase;
  }

  /** The handle of a transaction or savepoint that the app has opened inside this one, around the present code. */
  get innerHandle(): unknown {
    const ambient = this.state === 'open' ? this.store.ambient() : undefined;
    return ambient === this.handle ? undefined : ambient;
  }

  /**
   * Commits when `work` resolves. Otherwise it sets `failure`, and rejects with that one's error. `admit` is told of the
   * inbox's records, and may throw to keep the work from beginning.
   */
  async run<T>(
    terms: TransactionTerms,
    work: Work<T>,
    admit?: (recorded: readonly RecordedEntry[]) => void,
  ): Promise<T> {
    const end = await this.store.run(terms, (opened) => {
      this.opened = opened;
      this.handle = opened.handle;
      this.id = opened.id;
      if (opened.recorded) admit?.(opened.recorded);
      return this.perform(this.thenFlush(work));
    });
    this.phase = end.kind === 'committed' ? 'committed' : 'failed';
    this.underWay.remove();
    if (end.kind === 'committed') return end.value;
    this.failure = end;
    throw end.error;
  }

  /** Runs `work` in a transaction that the app has opened, and ends itself. As with `join`, a failure dooms it. */
  async runInside<T>(handle: unknown, work: Work<T>): Promise<T> {
    this.handle = handle;
    this.id = await this.store.idOf(handle);
    try {
      const value = await this.perform(work);
      await this.store.requireIntact(handle, this.id);
      this.phase = 'committed';
      return value;
    } catch (error) {
      this.phase = 'failed';
      await this.store.failCommit(handle).catch(ignore);
      throw error;
    } finally {
      this.underWay.remove();
    }
  }

  /** Runs more work in this transaction. If that fails, the transaction cannot commit, even when the error is caught. */
  async join<T>(work: Work<T>): Promise<T> {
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

  /** The flush is a part of the work, so what an entity's hook publishes commits with the entity. */
  private thenFlush<T>(work: Work<T>): Work<T> {
    const { flush } = this.store;
    if (!flush) return work;
    return async (handle) => {
      const value = await work(handle);
      while (this.unfinished.count > 0) await this.unfinished.whenZero();
      await flush(handle);
      return value;
    };
  }

  private async perform<T>(work: Work<T>): Promise<T> {
    this.phase = 'open';
    this.hasBegun = true;
    try {
      const value = await currentTransaction.run(this, () => work(this.handle));
      while (this.unfinished.count > 0) await this.unfinished.whenZero();
      this.opened?.signal.throwIfAborted();
      if (this.doom) throw this.doom.error;
      // The database may have ended the transaction while the work was still running.
      if (this.phase === 'open') this.phase = 'ending';
      return value;
    } catch (error) {
      this.phase = 'failed';
      throw error;
    }
  }
}
