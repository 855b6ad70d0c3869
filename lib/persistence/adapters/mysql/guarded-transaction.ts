import { errorText, RabbitError } from '../../../primitives/errors.js';
import { DOOMED_COMMIT } from '../dialect.js';
import { cannotCommit } from '../loan.js';
import { AFTER_FAILURE, mysqlDialect } from './dialect.js';
import type { Wire } from './wire.js';

/** Deferred writes are made early when they hold more memory than this. */
const MAX_DEFERRED_BYTES = 4 * 1024 * 1024;

type Write = () => Promise<void>;

interface Mark {
  readonly cause: unknown;
  /** How many savepoints had been set before it. A rollback to one of those undoes it. */
  readonly position: number;
}

/**
 * What is known about the transaction that is open on a connection. MySQL goes on after a failed statement, and after a
 * deadlock it commits each later statement by itself. This gives a transaction that the module uses PostgreSQL's rule
 * instead: after a failure, it takes nothing but a rollback, whole or to a savepoint.
 */
export class GuardedTransaction {
  /** Set when the module first uses the transaction. Until then, none of its statements is refused. */
  id: string | undefined;
  /** Set when the module has opened the transaction. It is called when a procedure has ended that. */
  onEscape: (() => void) | undefined;
  readonly lastSteps: ((wire: Wire) => Promise<void>)[] = [];
  /** Runs before the last steps, if there are any. */
  beforeLastSteps: (() => Promise<void>) | undefined;
  /** The writes since the latest savepoint that the server has yet to see. */
  private deferred: Write[] = [];
  private deferredBytes: number = 0;
  private failure: Mark | undefined;
  private doom: Mark | undefined;
  private readonly savepoints = new Map<string, number>();
  private position: number = 0;

  get hasFailed(): boolean {
    return this.failure !== undefined;
  }

  /** `step` runs inside the transaction, just before its commit. */
  readonly beforeCommit = (step: (wire: Wire) => Promise<void>): void => void this.lastSteps.push(step);

  get hasSavepoints(): boolean {
    return this.savepoints.size > 0;
  }

  get hasDeferred(): boolean {
    return this.deferred.length > 0 && !this.failure;
  }

  /**
   * When a rollback to a savepoint removes a new row, InnoDB locks the gap that it leaves until the transaction ends. In the
   * outbox that would stop every other writer, and two such transactions deadlock. So a write that follows a savepoint
   * waits for the next savepoint or the commit, and a rollback before then only has to forget it. The gap is still locked
   * by a rollback that passes a later savepoint, or that undoes a `cancel`.
   */
  async defer(write: Write, bytes: number): Promise<void> {
    this.deferred.push(write);
    if ((this.deferredBytes += bytes) > MAX_DEFERRED_BYTES) await this.writeDeferred();
  }

  async writeDeferred(): Promise<void> {
    try {
      for (const write of this.takeDeferred()) await write();
    } catch (error) {
      this.fail(error);
      throw error;
    }
  }

  /** In its own transaction, the app may catch an error and go on, as long as the server has not rolled back. */
  noteError(cause: unknown): void {
    if (this.onEscape || mysqlDialect.mayEndTransaction(cause)) this.fail(cause);
  }

  fail(cause: unknown): void {
    this.failure ??= { cause, position: this.position };
  }

  /** Statements still run, but the commit fails. */
  failCommit(): void {
    this.doom ??= { cause: new RabbitError('TRANSACTION_ENDED', DOOMED_COMMIT), position: this.position };
  }

  noteSavepoint(name: string): void {
    this.savepoints.set(name, this.position++);
  }

  /** The server has found the savepoint, so it has not rolled the whole transaction back. */
  noteRollbackTo(name: string): void {
    this.takeDeferred();
    const position = this.savepoints.get(name);
    // A savepoint that was set unseen is older than a failure, after which no statement runs. It may be newer than `failCommit`.
    if (this.failure && (position ?? -Infinity) < this.failure.position) this.failure = undefined;
    if (this.doom && (position ?? Infinity) < this.doom.position) this.doom = undefined;
  }

  requireSound(): void {
    if (!this.failure) return;
    const { cause } = this.failure;
    const remedy = 'to go on after an error, roll back to a savepoint';
    const message = `This statement was not run, since an earlier one of its transaction has failed (${remedy}): ${errorText(cause)}`;
    throw Object.assign(new RabbitError('TRANSACTION_ENDED', message, { cause }), { [AFTER_FAILURE]: true });
  }

  async prepareCommit(wire: Wire): Promise<void> {
    if (this.failure) throw cannotCommit(this.failure.cause);
    if (this.doom) throw this.doom.cause;
    await this.writeDeferred();
    if (this.lastSteps.length > 0) await this.beforeLastSteps?.();
    for (const step of this.lastSteps) await step(wire);
  }

  private takeDeferred(): Write[] {
    this.deferredBytes = 0;
    return this.deferred.splice(0);
  }
}
