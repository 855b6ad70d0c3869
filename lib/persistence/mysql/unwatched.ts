import type { Clock } from '../../primitives/clock.js';
import { ignore } from '../../primitives/errors.js';
import type { Database, SqlValue } from '../adapters/adapter.js';
import type { StatementRunner } from '../adapters/bounded-runner.js';
import { borrower, transactionEnded } from '../adapters/loan.js';
import { hasErrno, NO_SUCH_SAVEPOINT, READ_ONLY_TRANSACTION } from '../adapters/mysql/dialect.js';
import { Wire } from '../adapters/mysql/wire.js';
import { UNDO_LIMITS } from './server-limits.js';
import { SERVER } from './sql-client.js';

export const DESCRIBE_SESSION = `SELECT CAST(CONNECTION_ID() AS CHAR) AS id, CAST(${SERVER} AS CHAR) AS server`;

/** These leave the open transaction as it is, and hold for all that follows it. */
const BAR_LATER_WRITES = 'SET SESSION TRANSACTION READ ONLY';
const ALLOW_LATER_WRITES = 'SET SESSION TRANSACTION READ WRITE';

/** How long the library's rollback waits for the statements that must go before it. */
const CLEAN_UP_MS = 1000;

export interface SessionName {
  readonly id: string;
  readonly server: string;
}

/** A transaction's id starts with that of its session. */
export const transactionIdOf = ({ id, server }: SessionName, serial: string): string =>
  `${id} ${server} ${serial}`;

export function sessionOf(transactionId: string): SessionName {
  const [id = '', server = ''] = transactionId.split(' ');
  return { id, server };
}

/**
 * Transactions on connections whose statements the module does not see, as with a user's own `Database`. There the server
 * does the guard's work: the session is read-only for all that follows the present transaction, so a write cannot commit
 * by itself after that has ended. The server exempts the first statement after a deadlock. So each of the module's own
 * statements renews the bar, and the transaction counts as escaped when one of the app's has used the exemption.
 */
export class UnwatchedTransactions {
  /** The handles of the module's own open transactions, each with its id once it has changed the session. */
  private readonly opened = new Map<unknown, string | undefined>();
  private readonly questions = new WeakMap<object, Promise<unknown>>();

  constructor(
    private readonly database: Database,
    private readonly pool: StatementRunner,
    private readonly clock: Clock,
    /** A write that changes nothing. */
    private readonly emptyWrite: (tx: unknown) => Promise<unknown>,
  ) {}

  /** Runs all of a transaction that the module has opened, and leaves the session as it was. */
  async around<T>(tx: unknown, work: () => Promise<T>): Promise<T> {
    this.opened.set(tx, undefined);
    const loan = borrower.getStore();
    const value = await work().catch(async (error: unknown) => {
      if (this.opened.get(tx))
        this.emptyWrite(new Wire((sql, values = []) => this.database.query(sql, values, tx), ignore)).catch(
          (cause: unknown) => {
            if (loan && hasErrno(cause, READ_ONLY_TRANSACTION)) loan.hasEscaped = true;
          },
        );
      // The work may still be running, and must not write between the end of the bar and the library's rollback.
      await this.clock.within(
        this.end(tx, 'ROLLBACK', 'START TRANSACTION READ ONLY').catch(ignore),
        CLEAN_UP_MS,
        ignore,
      );
      throw error;
    });
    await this.end(tx);
    return value;
  }

  /** Gives the id of the transaction in `around`, and a way to it that closes at its end. */
  async begin(tx: unknown, setLimits: string): Promise<{ id: string; wire: Wire }> {
    const query: Wire['query'] = (sql, values = []) =>
      this.opened.has(tx) ? this.database.query(sql, values, tx) : Promise.reject(transactionEnded());
    const id = await this.idOf(tx);
    if (!id || !this.opened.has(tx)) throw transactionEnded();
    this.opened.set(tx, id);
    await Promise.all([query(setLimits), query(BAR_LATER_WRITES)]);
    return { id, wire: new Wire(query, ignore) };
  }

  /** Gives `undefined` when no transaction is open. Questions take turns, since one would release another's savepoint. */
  idOf(tx: unknown): Promise<string | undefined> {
    const ask = (): Promise<string | undefined> => this.ask(tx);
    const question = this.questions.get(tx as object)?.then(ask, ask) ?? ask();
    this.questions.set(tx as object, question);
    return question;
  }

  /** Gives `undefined` when the transaction with this id has ended. */
  async fence<T>(tx: unknown, id: string, work: (wire: Wire) => Promise<T>): Promise<T | undefined> {
    if (this.opened.get(tx) !== id && (await this.idOf(tx)) !== id) return undefined;
    const query: Wire['query'] = (sql, values = []) =>
      this.opened.get(tx) === id ? this.query(sql, values, tx) : this.barred(tx, id, sql, values);
    return work(new Wire(query, ignore)).catch(async (error: unknown) => {
      if (hasErrno(error, READ_ONLY_TRANSACTION) && (await this.idOf(tx)) !== id) return undefined;
      // A part of the change may have been made.
      await this.failCommit(tx).catch(ignore);
      throw error;
    });
  }

  /** Runs one of the module's statements on any handle. */
  async query(sql: string, values: readonly SqlValue[], tx: unknown): Promise<readonly unknown[]> {
    const barring = this.opened.get(tx) && this.database.query(BAR_LATER_WRITES, [], tx);
    return (await Promise.all([this.database.query(sql, values, tx), barring]))[0];
  }

  /** The server rolls back, and the app is told when it next uses the connection. */
  async failCommit(tx: unknown): Promise<void> {
    await this.database.query('KILL CONNECTION_ID()', [], tx);
  }

  private async ask(tx: unknown): Promise<string | undefined> {
    const run = <Row>(sql: string): Promise<readonly Row[]> =>
      this.database.query(sql, [], tx) as Promise<readonly Row[]>;
    const [[session], [begins], , isOpen] = await Promise.all([
      run<SessionName>(DESCRIBE_SESSION),
      run<object>("SHOW SESSION STATUS LIKE 'Com_begin'"),
      // Outside a transaction, a savepoint is gone at once.
      run('SAVEPOINT warren_probe'),
      run('RELEASE SAVEPOINT warren_probe').catch((error: unknown) =>
        hasErrno(error, NO_SUCH_SAVEPOINT) ? undefined : Promise.reject(error),
      ),
    ]);
    // A connection never changes its server, although what `SERVER` gives may change.
    const opened = this.opened.get(tx);
    const name = { ...(session as SessionName), ...(opened && { server: sessionOf(opened).server }) };
    return isOpen && transactionIdOf(name, String(Object.values(begins as object).at(-1)));
  }

  /** The three statements are sent together, so that the handle does not close between them. */
  private async barred(
    tx: unknown,
    id: string,
    sql: string,
    values: readonly SqlValue[],
  ): Promise<readonly unknown[]> {
    const { database } = this;
    const barring = database.query(BAR_LATER_WRITES, [], tx);
    const result = database.query(sql, values, tx);
    const allowing = database.query(ALLOW_LATER_WRITES, [], tx);
    void Promise.allSettled([barring, allowing]).then(([first, last]) => {
      if (first.status === 'fulfilled' && last.status === 'rejected') this.kill(id);
    });
    return (await Promise.all([result, barring]))[0];
  }

  private async end(tx: unknown, ...first: string[]): Promise<void> {
    const id = this.opened.get(tx);
    this.opened.delete(tx);
    if (!id) return;
    const statements = [...first, UNDO_LIMITS, ALLOW_LATER_WRITES];
    await Promise.all(statements.map((sql) => this.database.query(sql, [], tx))).catch((error: unknown) => {
      this.kill(id);
      throw error;
    });
  }

  /** Ends a session whose settings could not be undone, since its pool would lend it to the app. */
  private kill(transactionId: string): void {
    const { id, server } = sessionOf(transactionId);
    this.pool.query(`KILL IF(${SERVER} = '${server}', ${Number(id)}, 0)`, []).catch(ignore);
  }
}
