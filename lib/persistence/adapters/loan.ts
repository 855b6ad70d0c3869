import { WaitGroup } from '../../primitives/async.js';
import type { Clock } from '../../primitives/clock.js';
import { errorText, ignore, RabbitError } from '../../primitives/errors.js';
import { transactionContext } from '../store/transaction-contexts.js';
import type { Dialect, Ending } from './dialect.js';

/** A connection that a loan has checked out of a pool. */
export interface Checkout {
  /** Rises as the server's bytes arrive. */
  bytesRead(): number;
  /** Asks the server, over a new socket, to stop the statement that is running. `isFinal` says that the connection is closed next. */
  cancel(isFinal: boolean): void;
  /** Gives the connection back to the pool, or closes it. */
  release(isReusable: boolean): void;
  /** Closes the pool's idle connections, which are probably in the same state as this one. */
  distrustPool(): void;
}

/**
 * A loan that is `offered` waits for an adapter to take it up, which a user's own `Database` never does. While it is
 * `lent`, the user's work runs. When it is `closing`, only a rollback may still be sent.
 */
type Phase = 'offered' | 'opening' | 'lent' | 'committing' | 'closing' | 'ended';

/** How long a rollback may take before the statement in front of it is cancelled, and how long after that. */
const ROLLBACK_GRACE_MS = 500;
const CANCEL_GRACE_MS = 3000;

/** The loan on whose behalf the present code runs: the library that opens its transaction, or the user's work. */
export const borrower = transactionContext<Loan>();

export function transactionEnded(): RabbitError {
  return new RabbitError('TRANSACTION_ENDED', 'The transaction has ended, so this statement was not run');
}

export function outlivedRollback(): RabbitError {
  const message = 'This code has outlived a transaction that rolled back, so it may not use the database';
  return new RabbitError('TRANSACTION_ENDED', message);
}

export function cannotCommit(cause: unknown): RabbitError {
  const hint = 'a failed statement ends a transaction even when its error is caught';
  const message = `The transaction cannot commit (${hint}): ${errorText(cause)}`;
  return new RabbitError('TRANSACTION_ENDED', message, { cause });
}

/**
 * The module's use of one connection, for a transaction or for a single statement. Every statement passes through it,
 * below the ORM. So it knows what the server answered, and refuses what comes too late, whatever the ORM would do.
 */
export class Loan {
  checkout: Checkout | undefined;
  /** The proxy that the library has got in place of the connection. */
  view: object | undefined;
  /** Stays set after the connection has gone back. */
  hasHadCheckout: boolean = false;
  /** The user's own function opens the transaction, and may keep it in an async context. */
  isInContext: boolean = false;
  /** Set by a library that knows a connection by its client object. That library must then revoke its handles in another way. */
  needsRealClient: boolean = false;
  /** The statement renews a lease, and so cannot wait for a pool that the app keeps full. */
  isUrgent: boolean = false;
  /** The loan is for a transaction that starts by setting its limits on the server. */
  readonly setsLimits: boolean;
  /** The time that the transaction's work may take. 0 means any. */
  timeoutMs: number = 0;
  /** The first statement after `lend` is the module's own. */
  readonly beginsItself: boolean;
  isCommitted: boolean = false;
  hasMetConflict: boolean = false;
  /** Why the connection cannot be used: it is closed, silent or read-only. */
  loss: unknown;
  /** Set when the work has tried to end the transaction itself, which then cannot commit. */
  misuse: RabbitError | undefined;
  /** The work has ended the transaction in a way that could not be refused, so a part of it may have lasted. */
  hasEscaped: boolean = false;
  readonly unanswered = new WaitGroup();
  answers: number = 0;
  /** A cursor that the work has left open holds up all later statements, however sound the connection is. */
  hasStreamed: boolean = false;
  /** Each function closes a further connection that the work has taken from the pool. */
  readonly sideConnections = new Set<() => void>();
  /** Called when the connection arrives. */
  onCheckout: () => void = ignore;
  lastError: unknown;
  private isInTransaction: boolean = false;
  private wasLent: boolean = false;
  private isCancelled: boolean = false;

  constructor(
    readonly clock: Clock,
    readonly dialect: Dialect,
    public phase: Phase = 'opening',
  ) {
    this.beginsItself = this.setsLimits = phase === 'offered';
  }

  /** A library that keeps transactions in an async context would open a new one for code that outlives a rollback. */
  get barsPool(): boolean {
    return this.isInContext && this.wasLent && !this.isCommitted && this.isClosed;
  }

  get isClosed(): boolean {
    return this.phase === 'closing' || this.phase === 'ended';
  }

  attach(checkout: Checkout): void {
    this.checkout = checkout;
    this.hasHadCheckout = true;
    this.onCheckout();
  }

  lend(): void {
    this.phase = 'lent';
    this.isInTransaction = this.wasLent = true;
  }

  /** Throws when the statement must not be sent. Otherwise it gives how the statement ends the transaction. */
  admit(sql: string): Ending {
    if (this.phase === 'opening') return undefined;
    const ending = this.dialect.endingOf(sql);
    if (this.phase === 'ended' || (this.phase === 'closing' && ending !== 'rollback'))
      throw transactionEnded();
    // Sequelize rolls back by itself after a deadlock on MySQL, where the server has already done so.
    if (this.phase === 'lent' && ending === 'rollback' && this.hasLostDeadlock) {
      this.misuse ??= cannotCommit(this.lastError);
      this.phase = 'closing';
    }
    if (this.phase === 'lent' && ending) this.noteMisuse();
    // Sequelize rolls back by itself after a deadlock, and closes the connection if it may not. The work still fails.
    if (this.phase === 'lent' && ending === 'rollback' && this.hasMetConflict) return ending;
    if (this.phase === 'lent' && this.misuse) throw this.misuse;
    if (ending) this.phase = 'closing';
    return ending;
  }

  async send<Result>(sql: string, write: () => Promise<Result>): Promise<Result> {
    const ending = this.admit(sql);
    this.unanswered.add();
    try {
      const result = await write();
      if (ending) this.isInTransaction = false;
      // After a failed statement, PostgreSQL answers COMMIT with a rollback, and most libraries report success.
      if (ending === 'commit' && this.dialect.hasRolledBack(result))
        throw cannotCommit(this.lastError ?? 'a cursor or a stream has failed');
      this.isCommitted ||= ending === 'commit';
      return result;
    } catch (error) {
      this.noteError(error);
      throw error;
    } finally {
      this.answers++;
      this.unanswered.remove();
    }
  }

  /** The library gives the connection back. One that may still be in a transaction is closed instead. */
  release(isBroken: boolean): void {
    if (this.phase === 'lent' && this.checkout) this.noteMisuse();
    const isBusy = this.isInTransaction || this.unanswered.count > 0;
    const { checkout } = this;
    this.checkout = undefined;
    checkout?.release(!isBroken && !isBusy && !this.isCancelled && this.loss === undefined);
  }

  /** Closes the connection, which fails its statements. `isShared` says that the pool's others have the same fault. */
  lose(cause: unknown, isShared: boolean): void {
    // The mariadb driver closes a connection whose statement was cancelled or timed out, which says nothing against the database.
    this.isCancelled ||= this.phase === 'lent' && this.dialect.isStatementTimeout(cause);
    if (isShared || !this.isCancelled) this.loss ??= cause;
    const { checkout } = this;
    this.checkout = undefined;
    checkout?.release(false);
    if (isShared) checkout?.distrustPool();
  }

  /** The server does not answer. It may yet be working on the statement, so that is cancelled too. */
  giveUp(cause: unknown): void {
    this.checkout?.cancel(true);
    this.lose(cause, true);
    for (const close of this.sideConnections) close();
  }

  /** Waits for the library's rollback, which must not stay behind a statement that waits for a lock. */
  async awaitRollback(rolledBack: Promise<unknown>): Promise<void> {
    if (!this.checkout && !this.wasLent) return;
    const ended = rolledBack.then(ignore, ignore).then(() => true);
    if (await this.clock.within(ended, ROLLBACK_GRACE_MS, () => false)) return;
    // A cancel that arrives late would stop another borrower's statement, so the connection is not used again.
    this.isCancelled = true;
    this.checkout?.cancel(false);
    if ((await this.clock.within(ended, CANCEL_GRACE_MS, () => false)) || !this.checkout) return;
    if (this.unanswered.count > 0 && !this.hasStreamed)
      this.giveUp(new RabbitError('DATABASE', 'the database did not answer'));
  }

  /** Some libraries keep the connection after a failed `BEGIN`, so it is given back here at the latest. */
  end(): void {
    this.phase = 'ended';
    this.release(true);
  }

  private get hasLostDeadlock(): boolean {
    return this.dialect.isConflict(this.lastError) && this.dialect.mayEndTransaction(this.lastError);
  }

  private noteMisuse(): void {
    const what =
      'COMMIT or ROLLBACK was run (on MySQL, DDL and LOCK TABLES commit too), or the connection released, inside a transaction that the outbox module ends itself';
    this.misuse ??= new RabbitError('TRANSACTION_ENDED', `${what}; to undo a part of it, use a savepoint`);
  }

  private noteError(error: unknown): void {
    const { isAfterFailure, isConflict, isReadOnly, isSessionEnd } = this.dialect;
    if (!isAfterFailure(error)) this.lastError = error;
    this.hasMetConflict ||= isConflict(error);
    if (isReadOnly(error) || isSessionEnd(error)) this.lose(error, isReadOnly(error));
  }
}
