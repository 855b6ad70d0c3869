import { onAbort } from '../../primitives/async.js';
import type { Timer } from '../../primitives/clock.js';
import { errorText, ignore, RabbitError } from '../../primitives/errors.js';
import { type Database, type Driver, type TransactionLimits, unlessAborted } from '../adapters/adapter.js';
import {
  isAfterFailure,
  isConflict,
  isLockTimeout,
  isReadOnly,
  isServerError,
  isSessionEnd,
} from '../adapters/dialect.js';
import { borrower, cannotCommit, Loan } from '../adapters/loan.js';
import type { OpenedTransaction, RecordedEntry, TransactionEnd, TransactionFailure } from '../store/store.js';
import { awaitAnswer, type SqlClient, type Statement, untraced } from './sql-client.js';

/** How long a user's own `Database` may take to roll back after an abort. */
const ROLLBACK_MS = 10_000;
const BEAT_MS = 3000;
/** The connection counts as lost when the server has not been seen at work this many times in a row. */
const MAX_DOUBTS = 2;

export interface SessionDeps {
  readonly database: Database;
  readonly driver: Driver | undefined;
  readonly sql: SqlClient;
  /** How long the server lets a transaction be idle, which only a frozen or cut-off process is. 0 means for ever. */
  readonly idleMs: number;
}

/** A transaction's first statement, which also sets its limits. */
export type FirstStatement = (
  tx: unknown,
  limits: ServerLimits,
) => Promise<{ id: string; recorded?: readonly RecordedEntry[] }>;

export type TransactionWork<T> = (opened: OpenedTransaction) => Promise<T>;

/** Takes one transaction from its checkout to its end, and finds out what became of it. */
export class Session {
  private readonly loan: Loan;
  private readonly stopping = new AbortController();
  private hasBegun: boolean = false;
  private hasAskedToCommit: boolean = false;
  /** The work ended the transaction itself, on a handle that the module cannot guard. */
  private hasEscaped: boolean = false;
  /** Why the connection cannot be used, as found from outside the loan. */
  private ownLoss: unknown;

  constructor(
    private readonly deps: SessionDeps,
    private readonly limits: TransactionLimits,
  ) {
    this.loan = new Loan(deps.sql.clock, 'offered');
  }

  async run<T>(first: FirstStatement, work: TransactionWork<T>): Promise<TransactionEnd<T>> {
    const { database, driver, sql, idleMs } = this.deps;
    const { signal: outer, timeoutMs } = this.limits;
    const { loan } = this;
    const { signal } = this.stopping;
    const isEmbedded = driver?.library.isEmbedded;
    if (outer.aborted) this.stopping.abort(outer.reason);
    const unwatch = onAbort(outer, () => this.stopping.abort(outer.reason));
    // An embedded database has no socket to lose, and its one session may be taken for long.
    const stopWaiting = isEmbedded ? ignore : awaitAnswer(loan, driver, (error) => this.lose(error));
    let pulse: Pulse | undefined;
    let id = '';
    const inside = async (handle: unknown): Promise<T> => {
      signal.throwIfAborted();
      if (loan.phase === 'offered') loan.end();
      const begun = await first(
        handle,
        isEmbedded ? { statementMs: 0, idleMs: 0 } : { statementMs: timeoutMs, idleMs },
      );
      id = begun.id;
      stopWaiting();
      signal.throwIfAborted();
      const opened = { handle, id, signal, isInContext: loan.isInContext, recorded: begun.recorded };
      if (!isEmbedded) pulse = new Pulse(opened, loan, sql, (error) => this.lose(error));
      return this.perform(opened, work);
    };
    try {
      const transaction = borrower.run(loan, () =>
        database.transaction((tx) => unlessAborted(inside(tx), signal), { signal, timeoutMs }),
      );
      const value = await this.bounded(transaction).catch((error: unknown) => {
        // Where the module does not see the connection, only the error tells a lost commit from a refused one.
        const isUnseen = this.hasAskedToCommit && !loan.hasHadCheckout && !isEmbedded && !signal.aborted;
        if (isUnseen && (isSessionEnd(error) || !isServerError(error))) this.ownLoss ??= error;
        throw error;
      });
      if (!loan.hasHadCheckout) await this.proveCommitted(id);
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
    if (this.hasEscaped) return 'escaped';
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
      if (!opened.signal.aborted && !loan.hasHadCheckout) await this.proveAlive(opened).catch(ignore);
      throw error;
    }
    opened.signal.throwIfAborted();
    if (!loan.hasHadCheckout) await this.proveAlive(opened);
    this.hasAskedToCommit = this.loss === undefined;
    return value;
  }

  /** Where the module does not see the statements, it asks the server whether this is still the same, sound transaction. */
  private async proveAlive({ handle, id, signal }: OpenedTransaction): Promise<void> {
    const present = await transactionId(this.deps.sql, handle).catch((cause: unknown) => {
      if (this.loan.misuse) throw this.loan.misuse;
      if (!isAfterFailure(cause) && !signal.aborted) this.ownLoss ??= cause;
      throw cannotCommit(cause);
    });
    this.hasEscaped = present !== id;
    if (this.hasEscaped) throw escaped();
  }

  private async proveCommitted(id: string): Promise<void> {
    const { status } = await this.deps.sql
      .row<{ status: string | null }>(({ bigint }) => `SELECT txid_status(${bigint(id)}) AS status`)
      .catch((cause: unknown) => {
        throw (this.ownLoss ??= cause);
      });
    if (status !== 'committed') throw cannotCommit('the database rolled it back');
  }

  /** A user's own `Database` may wait for ever for its rollback. */
  private bounded<T>(transaction: Promise<T>): Promise<T> {
    const { signal } = this.stopping;
    return unlessAborted(transaction, signal).catch((error: unknown) => {
      if (!signal.aborted) throw error;
      return this.loan.clock.within(transaction, ROLLBACK_MS, () => {
        if (this.loan.hasStreamed) this.loan.end();
        else this.lose(new RabbitError('DATABASE', `the database did not answer after: ${errorText(error)}`));
        throw error;
      });
    });
  }

  private lose(error: RabbitError): void {
    this.ownLoss ??= error;
    this.stopping.abort(error);
    this.loan.giveUp(error);
  }
}

/**
 * The heartbeat of one open transaction. While the work is busy elsewhere, a small statement keeps the server from ending
 * the session as idle, which it then does only for a frozen process. When no answer comes, another connection tells a
 * long statement from a half-open socket.
 */
class Pulse {
  private readonly timer: Timer;
  private isBeating: boolean = false;
  private isAsking: boolean = false;
  private beats: number = 0;
  private seen: number = -1;
  private doubts: number = 0;
  private isStopped: boolean = false;

  constructor(
    private readonly opened: OpenedTransaction,
    private readonly loan: Loan,
    private readonly sql: SqlClient,
    private readonly onLost: (error: RabbitError) => void,
  ) {
    this.timer = sql.clock.every(BEAT_MS, () => untraced(() => this.beat())).unref();
  }

  stop(): void {
    this.isStopped = true;
    this.timer.cancel();
  }

  /** Changes whenever the connection shows a sign of life. */
  private get progress(): number {
    const { loan } = this;
    return this.beats + loan.answers + (loan.checkout?.bytesRead ?? 0);
  }

  private beat(): void {
    const { loan } = this;
    if (this.progress !== this.seen) this.doubts = 0;
    else if (this.isBeating || loan.unanswered.count > 0) return void this.ask();
    this.seen = this.progress;
    if (this.isBeating || loan.unanswered.count > 0) return;
    this.isBeating = true;
    void transactionId(this.sql, this.opened.handle)
      .catch(ignore)
      .then(() => {
        this.isBeating = false;
        this.beats++;
      });
  }

  private async ask(): Promise<void> {
    if (this.isAsking) return;
    this.isAsking = true;
    const { seen } = this;
    const isAtWork = await isBusy(this.sql, this.opened.id).catch(() => false);
    this.isAsking = false;
    this.doubts = isAtWork || this.progress !== seen ? 0 : this.doubts + 1;
    if (this.doubts >= MAX_DOUBTS && !this.isStopped)
      this.onLost(new RabbitError('DATABASE', "the transaction's connection has gone silent"));
  }
}

export async function transactionId(sql: SqlClient, tx: unknown): Promise<string> {
  return (await sql.row<{ id: string }>(() => 'SELECT txid_current()::text AS id', tx)).id;
}

/** Whether the server is running a statement of this transaction. Where it hides a session's state, it may be. */
function isBusy(sql: SqlClient, id: string): Promise<boolean> {
  return sql.hasRows(
    ({ bigint }) => `
        SELECT 'busy' AS state FROM pg_stat_activity
        WHERE backend_xid::text = (${bigint(id)} % 4294967296)::text AND coalesce(state, '') NOT LIKE 'idle%'`,
  );
}

export function escaped(): RabbitError {
  const message = 'COMMIT or ROLLBACK was run inside the transaction, so a part of its work may have lasted';
  return new RabbitError('TRANSACTION_ENDED', message);
}

/** What the server enforces for one transaction, in milliseconds. 0 leaves the server's own setting. */
export interface ServerLimits {
  /** For one statement, and for one wait for a lock. */
  readonly statementMs: number;
  /** For a pause between two statements, after which the server ends the session. */
  readonly idleMs: number;
}

/** The lower of a setting and a limit, as the text that `set_config` takes. For either, 0 means none. */
export function tighter({ bigint }: Statement, setting: string, limitMs: number): string {
  const present = `nullif(extract(epoch FROM current_setting('${setting}')::interval) * 1000, 0)`;
  return `coalesce(least(${present}, nullif(${bigint(limitMs)}, 0)), 0)::bigint::text`;
}

/** Columns that set two of the limits. They end with the transaction, so they work behind PgBouncer. */
export function limitColumns(statement: Statement, { statementMs, idleMs }: ServerLimits): string {
  const set = (setting: string, limitMs: number): string =>
    `set_config('${setting}', ${tighter(statement, setting, limitMs)}, true)`;
  return `${set('statement_timeout', statementMs)} AS statement, ${set('idle_in_transaction_session_timeout', idleMs)} AS idle`;
}
