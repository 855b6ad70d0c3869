import type { Clock, Timer } from '../../../primitives/clock.js';
import { ignore, RabbitError } from '../../../primitives/errors.js';
import { type Loan, transactionEnded } from '../loan.js';
import { hasErrno, mysqlDialect, NO_SUCH_SAVEPOINT } from './dialect.js';
import { type Effect, effectOf, withoutInert } from './effect.js';
import { GuardedTransaction } from './guarded-transaction.js';
import type { Wire } from './wire.js';

/** Sends a statement to the server. It gives the driver's result, or `undefined` when the guard has answered. */
export type Send = <Result>(sql: string, write: () => Promise<Result>) => Promise<Result | undefined>;

/**
 * The module cannot see which connection is behind a library's handle. So it sends a word through that handle, and the
 * guard that meets the word runs the function that is kept here, in that statement's place. To a server, the word is a
 * syntax error.
 */
export const visits = new Map<string, (guard: Guard) => Promise<void>>();
export const VISIT_PREFIX = 'WARREN_';

/** A tracer may have put comments around the word. */
const visitIn = (sql: string): ((guard: Guard) => Promise<void>) | undefined =>
  visits.size > 0 && sql.includes(VISIT_PREFIX) ? visits.get(withoutInert(sql).trim()) : undefined;

/** How long a connection may lie in its pool with the module's limits, one of which makes the server close an idle session. */
const KEEP_LIMITS_MS = 500;

/** Flags in the server's answer to a statement. */
const IN_TRANSACTION = 1;
const AUTOCOMMIT = 2;

const GUARD = Symbol('guard');

/** A procedure or a text of several statements may do so unseen, or roll back to one. */
const maySetSavepoint = (sql: string, { kind }: Effect): boolean =>
  kind === 'savepoint' || kind === 'hidden' || /;\s*\S/.test(sql);

/**
 * Stands in front of one connection for all its life, and follows its transactions, since MySQL gives a statement no
 * way to ask which one it is in. Inside a transaction it lets one statement through at a time, so that none is already
 * on its way when a deadlock ends that transaction.
 */
export class Guard {
  transaction: GuardedTransaction | undefined;
  /** What the server has said about this connection, which stays true for its life. */
  session: { readonly id: string; readonly server: string } | undefined;
  /**
   * The limits that the module has set on the session, and the statement that undoes them. They stay for the module's
   * next transaction, and are undone before anyone else gets the connection.
   */
  limits: { readonly key: string; readonly undo: string } | undefined;
  /** The connection is from no pool that was checked at boot, so it may have autocommit off and need no `BEGIN`. */
  mayMissBegin: boolean = false;
  private resting: Timer | undefined;
  private last: Promise<void> | undefined;

  constructor(
    connection: object,
    readonly wire: Wire,
  ) {
    Object.defineProperty(connection, GUARD, { value: this });
  }

  /** It also finds the guard through a view of its connection. */
  static of(connection: unknown): Guard | undefined {
    return (connection as { [GUARD]?: Guard } | undefined)?.[GUARD];
  }

  /** Whether a statement may go straight to the driver, as most of the app's own do. */
  ignores(sql: string): boolean {
    return !this.transaction && !this.last && !visitIn(sql) && effectOf(sql).kind === 'none';
  }

  readonly send: Send = (sql, write) => this.inTurn(() => this.run(sql, write));

  /** For a borrower, whose statements also pass through its loan. */
  sendFor(loan: Loan, isHeld: () => boolean): Send {
    this.resting?.cancel();
    return (sql, write) =>
      loan.send(sql, () =>
        isHeld() ? this.send(sql, write) : Promise.reject(loan.loss ?? transactionEnded()),
      );
  }

  /** Runs `step` when all that came before it has ended, and at once if nothing has. */
  inTurn<T>(step: () => Promise<T>): Promise<T> {
    const result = this.last ? this.last.then(step) : step();
    const forget = (): void => {
      if (this.last === last) this.last = undefined;
    };
    const last = (this.last = result.then(forget, forget));
    return result;
  }

  /** Assumes an open transaction although the guard has not seen it begin. Later statements wait until the server has confirmed that. */
  joinLate(): void {
    this.mayMissBegin = true;
    const assumed = (this.transaction = new GuardedTransaction());
    void this.inTurn(async () => {
      const [answer] = (await this.wire.query('DO 0').catch(() => [])) as { serverStatus?: number }[];
      const status = answer?.serverStatus ?? AUTOCOMMIT;
      const isOpen = (status & IN_TRANSACTION) !== 0 || (status & AUTOCOMMIT) === 0;
      this.transaction = isOpen ? (this.transaction ?? assumed) : undefined;
    });
  }

  rest(clock: Clock): void {
    if (this.limits) this.resting = clock.after(KEEP_LIMITS_MS, () => this.undoLimits()).unref();
  }

  /** Later statements wait for this. */
  undoLimits(): void {
    const { limits, wire } = this;
    this.limits = undefined;
    if (limits) this.inTurn(() => wire.query(limits.undo)).catch(wire.close);
  }

  private async run<Result>(sql: string, write: () => Promise<Result>): Promise<Result | undefined> {
    const visit = visitIn(sql);
    if (visit) return visit(this).then(() => undefined);
    const effect = effectOf(sql);
    if (effect.kind !== 'begin' && effect.kind !== 'commit' && effect.kind !== 'rollback')
      return this.transaction ? this.runInside(this.transaction, sql, effect, write) : write();
    const ending = this.transaction;
    this.transaction = undefined;
    if (ending?.id && effect.kind !== 'rollback')
      await ending.prepareCommit(this.wire).catch(async (error: unknown) => {
        await this.wire.query('ROLLBACK').catch(this.wire.close);
        throw error;
      });
    const result = await write();
    if (effect.kind === 'begin') this.transaction = new GuardedTransaction();
    return result;
  }

  private async runInside<Result>(
    transaction: GuardedTransaction,
    sql: string,
    effect: Effect,
    write: () => Promise<Result>,
  ): Promise<Result> {
    if (transaction.id && effect.kind !== 'rollback-to') transaction.requireSound();
    if (transaction.hasDeferred && maySetSavepoint(sql, effect)) await transaction.writeDeferred();
    try {
      const result = await (effect.kind === 'hidden' ? this.runHidden(transaction, write) : write());
      if (effect.kind === 'savepoint') transaction.noteSavepoint(effect.savepoint);
      if (effect.kind === 'rollback-to') transaction.noteRollbackTo(effect.savepoint);
      return result;
    } catch (error) {
      transaction.noteError(error);
      throw error;
    }
  }

  /** A savepoint ends with its transaction, and so shows whether a procedure has ended that. */
  private async runHidden<Result>(
    transaction: GuardedTransaction,
    write: () => Promise<Result>,
  ): Promise<Result> {
    await this.wire.query('SAVEPOINT warren_call');
    const result = write();
    if (await result.then(() => false, mysqlDialect.isConflict)) return result;
    await this.wire.query('RELEASE SAVEPOINT warren_call').catch((error: unknown) => {
      if (!hasErrno(error, NO_SUCH_SAVEPOINT)) return ignore();
      transaction.onEscape?.();
      transaction.fail(
        new RabbitError('TRANSACTION_ENDED', 'A procedure or a prepared statement has ended the transaction'),
      );
    });
    return result;
  }
}
