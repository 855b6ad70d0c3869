import { ignore } from '../../primitives/waiting.js';
import { errorText } from '../../primitives/logging/text.js';
import { configError, RabbitError } from '../../primitives/errors.js';
import { Driver } from '../adapters/adapter.js';
import type { Database, SqlValue } from '../adapters/database.js';
import { borrower, Loan } from '../adapters/loan.js';
import { unlessAborted } from '../adapters/unless-aborted.js';
import type { StatementOptions, StatementRunner } from './sql-client.js';
import { untraced } from './untraced.js';

/** How long the module waits for a connection, and then for the answer to one of its own statements. */
const CHECKOUT_MS = 30_000;
const ANSWER_MS = 10_000;
const SLOW_ANSWER_MS = 60_000;

const SAMPLE = '{"camelCase":"2030-01-01T00:00:00Z","snake_case":1}';

/**
 * Calls `late` when a loan gets no connection in time, or then no answer. It has closed the connection by then, so the
 * pool gets a new one. Gives the function that ends the wait.
 */
export function awaitAnswer(
  loan: Loan,
  driver: Driver | undefined,
  late: (error: RabbitError) => void,
  answerMs: number = ANSWER_MS,
): () => void {
  let timer: NodeJS.Timeout | undefined;
  const arm = (): void => {
    const { checkout } = loan;
    const bytesRead = checkout?.bytesRead;
    // Without a pool to watch, a wait for a connection cannot be told from a wait for an answer.
    const limitMs = checkout ? answerMs : driver?.pool ? CHECKOUT_MS : Math.max(answerMs, CHECKOUT_MS);
    const expire = (): void => {
      if (checkout?.bytesRead !== bytesRead) return arm();
      const what = checkout || !driver?.pool ? 'the database did not answer' : 'the pool gave no connection';
      const error = new RabbitError('DATABASE', `${what} within ${limitMs} ms`);
      if (!checkout) driver?.pool?.dropUnfinishedConnects();
      late(error);
      loan.giveUp(error);
    };
    clearTimeout(timer);
    // The second timer lets a process that was frozen read its sockets first.
    timer = setTimeout(() => (timer = setTimeout(expire, 1)), limitMs);
  };
  loan.onCheckout = arm;
  arm();
  return () => {
    loan.onCheckout = ignore;
    clearTimeout(timer);
  };
}

/** Gives each statement outside a transaction a deadline. One inside a transaction is under that transaction's. */
export class BoundedRunner implements StatementRunner {
  /** Set when the database's default isolation is higher. The module's polling would then fail the app's commits. */
  private needsReadCommitted: boolean = false;
  private readonly driver: Driver | undefined;
  /** A statement that missed its deadline may only be slow, so it gets longer until it has been quick again. */
  private readonly slow = new Set<string>();

  constructor(private readonly database: Database) {
    this.driver = Driver.of(database);
  }

  /** Learns how the database is set up, and refuses a client that would change the module's rows. */
  async adaptToDatabase(): Promise<void> {
    const sql = "SELECT current_setting('default_transaction_isolation') AS isolation, $1::text AS sample";
    const rows = await this.query(sql, [SAMPLE]).catch((cause: unknown) => {
      throw new RabbitError('DATABASE', `The outbox cannot read its database: ${errorText(cause)}`, {
        cause,
      });
    });
    const row = rows[0] as { isolation: string; sample: unknown } | undefined;
    if (row?.sample !== SAMPLE)
      throw configError([
        "RabbitOutboxModule: the database client changes the text columns of a result, which would damage the outbox's rows; " +
          'give the module a client without that plugin or type parser',
      ]);
    this.needsReadCommitted = !row.isolation.startsWith('read ');
  }

  query(
    sql: string,
    values: readonly SqlValue[],
    tx?: unknown,
    options?: StatementOptions,
  ): Promise<readonly unknown[]> {
    return tx === undefined
      ? untraced(() => this.alone(sql, values, options))
      : this.database.query(sql, values, tx);
  }

  private async alone(
    sql: string,
    values: readonly SqlValue[],
    options?: StatementOptions,
  ): Promise<readonly unknown[]> {
    await this.driver?.watchPool();
    const loan = new Loan();
    const deadline = new AbortController();
    const answerMs = options?.isSlow || this.slow.has(sql) ? SLOW_ANSWER_MS : ANSWER_MS;
    const stopWaiting = awaitAnswer(loan, this.driver, (error) => deadline.abort(error), answerMs);
    const startedAt = Date.now();
    try {
      const rows = await unlessAborted(
        borrower.run(loan, () => this.send(sql, values, deadline.signal)),
        deadline.signal,
      );
      if (Date.now() - startedAt < ANSWER_MS) this.slow.delete(sql);
      return rows;
    } catch (error) {
      if (deadline.signal.aborted) this.slow.add(sql);
      throw error;
    } finally {
      stopWaiting();
      loan.end();
    }
  }

  private async send(
    sql: string,
    values: readonly SqlValue[],
    signal: AbortSignal,
  ): Promise<readonly unknown[]> {
    const { database } = this;
    if (!this.needsReadCommitted) return database.query(sql, values);
    const work = async (tx: unknown): Promise<readonly unknown[]> => {
      await database.query('SET TRANSACTION ISOLATION LEVEL READ COMMITTED', [], tx);
      return database.query(sql, values, tx);
    };
    return (this.driver?.database() ?? database).transaction(work, { signal, timeoutMs: 0 });
  }
}
