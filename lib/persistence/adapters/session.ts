import { onAbort } from '../../primitives/async.js';
import { Cancellation } from '../../primitives/cancellation.js';
import type { Clock } from '../../primitives/clock.js';
import { errorText, ignore, RabbitError } from '../../primitives/errors.js';
import type {
  InboxEntry,
  OpenedTransaction,
  TransactionEnd,
  TransactionFailure,
  TransactionTerms,
} from '../store/store.js';
import { type Database, type Driver, LazyLimits, unlessAborted } from './adapter.js';
import { awaitAnswer } from './bounded-runner.js';
import type { Dialect } from './dialect.js';
import { borrower, cannotCommit, Loan } from './loan.js';
import { Pulse } from './pulse.js';

/** How long a user's own `Database` may take to roll back after an abort. */
const ROLLBACK_MS = 10_000;

/** What the server enforces for one transaction, in milliseconds. 0 leaves the server's own setting. */
export interface ServerLimits {
  /** For one statement, and for one wait for a lock. */
  readonly statementMs: number;
  /** For a pause between two statements, after which the server ends the session. */
  readonly idleMs: number;
}

/** What a dialect says to its server about transactions. */
export interface TransactionStatements {
  /** A transaction's first step, which sets its limits and records the inbox's entries. */
  begin(
    tx: unknown,
    limits: ServerLimits,
    entries: readonly InboxEntry[] | undefined,
  ): Promise<Pick<OpenedTransaction, 'id' | 'recorded'>>;
  /** The id of the transaction that `tx` stands for now. It rejects when that one has failed. */
  idOf(tx: unknown): Promise<string>;
  /** Whether the server is running a statement of this transaction. */
  isBusy(id: string): Promise<boolean>;
  /** A server may answer a commit without an error, although it has rolled back. */
  hasCommitted(opened: Pick<OpenedTransaction, 'id' | 'recorded'>): Promise<boolean>;
  /** Runs all of a transaction whose connection the module does not see, for a dialect that must clean up at its end. */
  around?<T>(tx: unknown, work: () => Promise<T>): Promise<T>;
  failCommit(tx: unknown): Promise<void>;
}

export interface SessionDeps {
  readonly database: Database;
  readonly driver: Driver | undefined;
  readonly dialect: Dialect;
  readonly statements: TransactionStatements;
  readonly clock: Clock;
  /** How long the server lets a transaction be idle, which only a frozen or cut-off process is. 0 means for ever. */
  readonly idleMs: number;
}

export type TransactionWork<T> = (opened: OpenedTransaction) => Promise<T>;

/** Takes one transaction from its checkout to its end, and finds out what became of it. */
export class Session {
  private readonly loan: Loan;
  private readonly stopping = new Cancellation();
  private hasBegun: boolean = false;
  private hasAskedToCommit: boolean = false;
  /** Why the connection cannot be used, as found from outside the loan. */
  private ownLoss: unknown;

  constructor(
    private readonly deps: SessionDeps,
    private readonly terms: TransactionTerms,
  ) {
    this.loan = new Loan(deps.clock, deps.dialect, 'offered');
  }

  async run<T>(work: TransactionWork<T>): Promise<TransactionEnd<T>> {
    const { database, driver, statements, idleMs } = this.deps;
    const { signal: outer, timeoutMs, entries } = this.terms;
    const { loan } = this;
    const signal = this.stopping;
    const isEmbedded = driver?.library.isEmbedded;
    const isPlain = driver?.opensPlainly(database) === true;
    const limits = isPlain ? new LazyLimits(signal, timeoutMs) : { signal: signal.signal, timeoutMs };
    if (outer.aborted) signal.abort(outer.reason);
    const unwatch = onAbort(outer, () => signal.abort(outer.reason));
    // An embedded database has no socket to lose, and its one session may be taken for long.
    const stopWaiting = isEmbedded ? ignore : awaitAnswer(loan, driver, (error) => this.lose(error));
    let pulse: Pulse | undefined;
    let begun!: Pick<OpenedTransaction, 'id' | 'recorded'>;
    const inside = async (handle: unknown): Promise<T> => {
      signal.throwIfAborted();
      if (loan.phase === 'offered') loan.end();
      begun = await statements.begin(
        handle,
        isEmbedded ? { statementMs: 0, idleMs: 0 } : { statementMs: timeoutMs, idleMs },
        entries,
      );
      const { id } = begun;
      stopWaiting();
      signal.throwIfAborted();
      const opened = { handle, id, signal, isInContext: loan.isInContext, recorded: begun.recorded };
      if (!isEmbedded)
        pulse = new Pulse(loan, {
          touch: () => statements.idOf(handle),
          isBusy: () => statements.isBusy(id),
          onLost: (error) => this.lose(error),
        });
      return await this.perform(opened, work);
    };
    const perform = (tx: unknown): Promise<T> => {
      // The adapter itself stops waiting at an abort.
      if (isPlain && loan.hasHadCheckout) return inside(tx);
      const run = (): Promise<T> => unlessAborted(inside(tx), signal);
      return statements.around && !loan.hasHadCheckout ? statements.around(tx, run) : run();
    };
    try {
      const transaction = borrower.run(loan, () => database.transaction(perform, limits));
      let value: T;
      try {
        value = await unlessAborted(transaction, signal);
      } catch (error) {
        value = await this.afterFailure(transaction, error);
      }
      if (!loan.hasHadCheckout) await this.proveCommitted(begun);
      return { kind: 'committed', value };
    } catch (error) {
      return { kind: this.kindOf(error), error, loss: this.loss };
    } finally {
      stopWaiting();
      unwatch();
      pulse?.stop();
    }
  }

  private get loss(): unknown {
    return this.ownLoss ?? this.loan.loss;
  }

  private kindOf(error: unknown): TransactionFailure['kind'] {
    const { loss } = this;
    const { isConflict, isLockTimeout, isReadOnly } = this.deps.dialect;
    if (this.loan.hasEscaped && this.hasBegun) return 'escaped';
    if (loss !== undefined && this.hasAskedToCommit) return 'in-doubt';
    if (loss !== undefined) return isReadOnly(loss) ? 'read-only' : 'away';
    if (this.loan.hasMetConflict || isConflict(error)) return 'conflict';
    if (this.hasBegun) return 'rolled-back';
    if (isLockTimeout(error)) return 'busy';
    return isReadOnly(error) ? 'read-only' : 'away';
  }

  private async perform<T>(opened: OpenedTransaction, work: TransactionWork<T>): Promise<T> {
    const { loan } = this;
    this.hasBegun = true;
    let value: T;
    try {
      value = await work(opened);
    } catch (error) {
      const isExplained = opened.signal.aborted || this.deps.dialect.mayEndTransaction(error);
      if (!isExplained && !loan.hasHadCheckout) await this.proveAlive(opened).catch(ignore);
      throw error;
    }
    opened.signal.throwIfAborted();
    if (!loan.hasHadCheckout) await this.proveAlive(opened);
    this.hasAskedToCommit = this.loss === undefined;
    return value;
  }

  /** Where the module does not see the statements, it asks the server whether this is still the same, sound transaction. */
  private async proveAlive({ handle, id, signal }: OpenedTransaction): Promise<void> {
    const present = await this.deps.statements.idOf(handle).catch((cause: unknown) => {
      if (this.loan.misuse) throw this.loan.misuse;
      if (!this.deps.dialect.isAfterFailure(cause) && !signal.aborted) this.ownLoss ??= cause;
      throw cannotCommit(cause);
    });
    this.loan.hasEscaped = present !== id;
    if (this.loan.hasEscaped) throw escaped();
  }

  private async proveCommitted(begun: Pick<OpenedTransaction, 'id' | 'recorded'>): Promise<void> {
    const hasCommitted = await this.deps.statements.hasCommitted(begun).catch((cause: unknown) => {
      throw (this.ownLoss ??= cause);
    });
    if (!hasCommitted) throw cannotCommit('the database rolled it back');
  }

  private async afterFailure<T>(transaction: Promise<T>, error: unknown): Promise<T> {
    const { driver, dialect } = this.deps;
    const { loan } = this;
    // A user's own `Database` may wait for ever for its rollback.
    if (this.stopping.aborted)
      return loan.clock.within(transaction, ROLLBACK_MS, () => {
        if (loan.hasStreamed) loan.end();
        else this.lose(new RabbitError('DATABASE', `the database did not answer after: ${errorText(error)}`));
        throw error;
      });
    // Where the module does not see the connection, only the error tells a lost commit from a refused one.
    const isUnseen = this.hasAskedToCommit && !loan.hasHadCheckout && !driver?.library.isEmbedded;
    if (isUnseen && (dialect.isSessionEnd(error) || !dialect.isServerError(error))) this.ownLoss ??= error;
    throw error;
  }

  private lose(error: RabbitError): void {
    this.ownLoss ??= error;
    this.stopping.abort(error);
    this.loan.giveUp(error);
  }
}

export function escaped(): RabbitError {
  const message =
    'The transaction was ended from inside, as by COMMIT or ROLLBACK, or on MySQL by DDL or a caught deadlock, so a part of its work may have lasted';
  return new RabbitError('TRANSACTION_ENDED', message);
}
