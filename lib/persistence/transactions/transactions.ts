import { AsyncResource } from 'node:async_hooks';
import { DEFAULT_TIMEOUT_MS } from '../../consuming/handlers/handler-builder.js';
import { cleanScope } from '../../primitives/async-context.js';
import { configError, hasCode, RabbitError } from '../../primitives/errors.js';
import { errorText } from '../../primitives/logging/text.js';
import { ignore } from '../../primitives/waiting.js';
import type { Database, TransactionLimits } from '../adapters/database.js';
import { untraced } from '../postgres/untraced.js';
import { currentTransaction, type FirstStatement, Transaction, type TransactionDeps } from './transaction.js';

const TRIAL_TIMEOUT_MS = 60_000;

const NO_LIMITS: TransactionLimits = { signal: new AbortController().signal, timeoutMs: 0 };

/** Rolls a trial back. */
const TRIAL_END = new Error('This transaction was only a trial');

/** Opens the transactions of one outbox. */
export class Transactions {
  private verified: Promise<void> | undefined;

  constructor(private readonly deps: TransactionDeps) {}

  /** The transaction on this outbox's database in which the present code was started, open or not. */
  get current(): Transaction | undefined {
    for (let transaction = currentTransaction.getStore(); transaction; transaction = transaction.outer) {
      const { database, driver } = transaction.deps;
      if (database === this.deps.database || (driver?.pool && driver.pool === this.deps.driver?.pool))
        return transaction;
    }
    return undefined;
  }

  /** The handle of the innermost transaction that is open around the present code, be it the module's or the app's. */
  get openHandle(): unknown {
    const { current } = this;
    return current?.state === 'open'
      ? (current.innerHandle ?? current.handle)
      : this.deps.driver?.ambient?.();
  }

  create(limits: TransactionLimits): Transaction {
    return new Transaction(this.deps, limits);
  }

  /** Runs `work` in a transaction: in the one that is open in this async context, or else in a new one. */
  async run<T>(work: (tx: unknown) => T | Promise<T>, timeoutMs: number = DEFAULT_TIMEOUT_MS): Promise<T> {
    const { current } = this;
    if (current?.state === 'open' && !current.innerHandle) return current.join(work);
    if (current?.state === 'ending') await current.ended;
    if (current?.state === 'failed')
      throw new RabbitError(
        'TRANSACTION_ENDED',
        'This code has outlived a transaction that rolled back, so it may not open another',
      );
    const ambient = this.openHandle;
    if (ambient !== undefined) return this.create(NO_LIMITS).runInside(ambient, work);
    await this.verify();
    const deadline = new AbortController();
    const expire = (): void =>
      deadline.abort(new RabbitError('TIMEOUT', `The transaction did not end within ${timeoutMs} ms`));
    const timer = timeoutMs > 0 ? setTimeout(expire, timeoutMs) : undefined;
    const transaction = this.create({ signal: deadline.signal, timeoutMs });
    try {
      return await transaction.run(this.begin, work);
    } catch (error) {
      throw explained(error, transaction);
    } finally {
      clearTimeout(timer);
    }
  }

  /**
   * Rejects with `CONFIG` when a handle still works after its transaction, since a late write could then take effect
   * twice, and when the user's `transaction` option breaks its rules. The answer is kept.
   */
  verify(): Promise<void> {
    const ask = async (): Promise<void> => {
      const { database, driver } = this.deps;
      // The option may work only with a message's context. Then the library is tried without it.
      const runLate = await this.trial(this.begin, database).catch((error: unknown) =>
        driver && !hasCode(error, 'CONFIG') ? this.trial(this.begin) : Promise.reject(error),
      );
      if (!(await runLate().catch(ignore))) return;
      const clients =
        'use one of the adapters on a pg pool, or a Database whose handles refuse such statements';
      throw configError([
        `RabbitOutboxModule: this database client still runs statements on the handle of a transaction that has ended, so a write could take effect twice; ${clients}`,
      ]);
    };
    return (this.verified ??= cleanScope()
      .runInAsyncScope(ask)
      .catch((cause: unknown) => {
        if (hasCode(cause, 'CONFIG')) throw cause;
        this.verified = undefined;
        throw new RabbitError('DATABASE', `A transaction cannot be opened: ${errorText(cause)}`, { cause });
      }));
  }

  /**
   * Runs `first` in a transaction that it rolls back, by default without the user's `transaction` option. The function
   * that it gives runs a statement on the handle, as work that has outlived the transaction would.
   */
  async trial(
    first: FirstStatement,
    database: Database = this.deps.driver?.database() ?? this.deps.database,
  ): Promise<() => Promise<unknown>> {
    const limits = { signal: new AbortController().signal, timeoutMs: TRIAL_TIMEOUT_MS };
    const transaction = new Transaction({ ...this.deps, database }, limits);
    let runLate!: () => Promise<unknown>;
    const work = (tx: unknown): never => {
      runLate = AsyncResource.bind(() => this.deps.queries.idOf(tx));
      throw TRIAL_END;
    };
    await untraced(() => transaction.run(first, work)).catch((error: unknown) => {
      if (error !== TRIAL_END) throw transaction.loss ?? error;
    });
    return runLate;
  }

  private readonly begin: FirstStatement = (tx, limits) => this.deps.queries.begin(tx, limits);
}

/** The work's own errors reach the caller as they are. */
function explained(error: unknown, transaction: Transaction): unknown {
  const { hasBegun, hasAskedToCommit, loss } = transaction;
  if (hasCode(error, 'CONFIG', 'TIMEOUT') && !hasAskedToCommit) return error;
  if (hasBegun && !(hasAskedToCommit && loss !== undefined)) return error;
  const what = hasBegun
    ? 'The commit was not answered, so it may or may not have happened'
    : 'A transaction cannot be opened';
  return new RabbitError('DATABASE', `${what}: ${errorText(loss ?? error)}`, { cause: loss ?? error });
}
