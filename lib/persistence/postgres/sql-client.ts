import type { Clock, Timer } from '../../primitives/clock.js';
import { configError, ignore, RabbitError } from '../../primitives/errors.js';
import { optionParser, type OptionParser } from '../../primitives/option-parser.js';
import { type Database, Driver, type SqlValue, unlessAborted } from '../adapters/adapter.js';
import { borrower, Loan } from '../adapters/loan.js';
import { databaseError } from '../store/store.js';

export const DEFAULT_SCHEMA = 'warren';

/** The schema's name is the only text that is put into statements, so it is limited to what needs no escaping. */
export const schemaName: OptionParser<string> = optionParser(
  'a name of up to 63 lower-case letters, digits and underscores that starts with no digit and not with pg_',
  (value) => (typeof value === 'string' && /^(?!pg_)[a-z_][a-z0-9_]{0,62}$/.test(value) ? value : undefined),
);

/** What a statement is written with. Each method adds a parameter, and gives its placeholder with a cast. */
export class Statement {
  readonly values: SqlValue[] = [];

  constructor(
    /** The quoted name of the schema. */
    readonly schema: string,
    private readonly clock: Clock,
    /** The time in epoch milliseconds, when a virtual clock stands in for the database's. */
    private readonly virtualNow: number | undefined,
  ) {}

  readonly text = (value: string | null | undefined): string => `${this.add(value ?? null)}::text`;
  readonly bytes = (value: Buffer): string => `${this.add(value)}::bytea`;
  readonly bigint = (value: number | string): string => `${this.text(String(value))}::bigint`;
  readonly bigints = (values: readonly string[]): string => `${this.text(`{${values.join(',')}}`)}::bigint[]`;
  readonly json = (value: unknown): string => `${this.text(JSON.stringify(value))}::json`;
  readonly interval = (ms: number): string => `(${this.bigint(Math.ceil(ms))} * interval '1 millisecond')`;

  /** A time that the app has named. The app reckons from the real clock, which the test kit's may be ahead of. */
  readonly at = (epochMs: number): string =>
    this.time(this.virtualNow === undefined ? epochMs : epochMs - this.clock.now() + this.virtualNow);

  /** The database's time, or the test kit's. Unlike `clock_timestamp()`, an index can be searched for it. */
  readonly now = (): string =>
    this.virtualNow === undefined ? 'statement_timestamp()' : this.time(this.virtualNow);

  private time(epochMs: number): string {
    return `(timestamptz 'epoch' + ${this.interval(epochMs)})`;
  }

  private add(value: SqlValue): string {
    return `$${this.values.push(value)}`;
  }
}

type Pace = 'slow' | 'urgent';
type Rows = readonly unknown[];
type Write = (statement: Statement) => string;

interface StatementRunner {
  /** Without `tx`, the statement is a transaction of its own. */
  query(sql: string, values: readonly SqlValue[], tx?: unknown, pace?: Pace): Promise<Rows>;
}

/**
 * Runs statements in one schema. So that every client library gives the same rows, whatever type parsers the app has
 * set, a statement has no `?`, names its columns with one lower-case word, and returns only text.
 */
export class SqlClient {
  private readonly delays: Clock;

  constructor(
    private readonly runner: StatementRunner,
    readonly schema: string,
    readonly clock: Clock,
    private readonly pace?: Pace,
  ) {
    this.delays = clock.delays();
  }

  /** For a statement that may have to read a whole table, and so gets longer to answer. */
  get slow(): SqlClient {
    return new SqlClient(this.runner, this.schema, this.clock, 'slow');
  }

  /** For a statement that renews a lease, and so does not wait long for a full pool. */
  get urgent(): SqlClient {
    return new SqlClient(this.runner, this.schema, this.clock, 'urgent');
  }

  rows<Row>(write: Write, tx?: unknown): Promise<Row[]> {
    const { schema, clock, delays } = this;
    const statement = new Statement(`"${schema}"`, clock, delays.isVirtual ? delays.now() : undefined);
    return this.runner.query(write(statement), statement.values, tx, this.pace) as Promise<Row[]>;
  }

  /** For a statement that always gives one row. */
  async row<Row>(write: Write, tx?: unknown): Promise<Row> {
    return (await this.rows<Row>(write, tx))[0] as Row;
  }

  async hasRows(write: Write): Promise<boolean> {
    return (await this.rows(write)).length > 0;
  }

  /** For a query whose columns have any names and types. Each row travels as the text of one JSON object. */
  async objects<Row>(write: Write): Promise<Row[]> {
    const rows = await this.rows<{ json: string }>(
      (statement) => `SELECT row_to_json(found)::text AS json FROM (${write(statement)}) found`,
    );
    return rows.map(({ json }) => JSON.parse(json) as Row);
  }
}

/** A time or an interval as milliseconds. */
export const millis = (expression: string): string => `(extract(epoch FROM ${expression}) * 1000)::float8`;

/** How long the module waits for a connection, and then for the answer to one of its own statements. */
const CHECKOUT_MS = 30_000;
const ANSWER_MS = 10_000;
const SLOW_ANSWER_MS = 60_000;

const SAMPLE = '{"camelCase":"2030-01-01T00:00:00Z","snake_case":1}';

/**
 * Calls `late` when a loan gets no connection in time, or then no answer. The connection is closed then, so the
 * pool gets a new one. Gives the function that ends the wait.
 */
export function awaitAnswer(
  loan: Loan,
  driver: Driver | undefined,
  late: (error: RabbitError) => void,
  answerMs: number = ANSWER_MS,
): () => void {
  let timer: Timer | undefined;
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
    timer?.cancel();
    // The second timer lets a process that was frozen read its sockets first.
    timer = loan.clock.after(limitMs, () => (timer = loan.clock.after(1, expire)));
  };
  loan.onCheckout = arm;
  arm();
  return () => {
    loan.onCheckout = ignore;
    timer?.cancel();
  };
}

/** Gives each statement outside a transaction a deadline. One inside a transaction is under that transaction's. */
export class BoundedRunner implements StatementRunner {
  /** Set when the database's default isolation is higher. The module's polling would then fail the app's commits. */
  private needsReadCommitted: boolean = false;
  private readonly driver: Driver | undefined;
  /** A statement that missed its deadline may only be slow, so it gets longer until it has been quick again. */
  private readonly slow = new Set<string>();

  constructor(
    private readonly database: Database,
    private readonly clock: Clock,
  ) {
    this.driver = Driver.of(database);
  }

  /** Learns how the database is set up, and refuses a client that would change the module's rows. */
  async adaptToDatabase(): Promise<void> {
    const sql = "SELECT current_setting('default_transaction_isolation') AS isolation, $1::text AS sample";
    const rows = await this.query(sql, [SAMPLE]).catch((cause: unknown) => {
      throw databaseError('The outbox cannot read its database', cause);
    });
    const row = rows[0] as { isolation: string; sample: unknown } | undefined;
    if (row?.sample !== SAMPLE)
      throw configError([
        "RabbitOutboxModule: the database client changes the text columns of a result, which would damage the outbox's rows; " +
          'give the module a client without that plugin or type parser',
      ]);
    this.needsReadCommitted = !row.isolation.startsWith('read ');
  }

  query(sql: string, values: readonly SqlValue[], tx?: unknown, pace?: Pace): Promise<Rows> {
    return tx === undefined
      ? untraced(() => this.alone(sql, values, pace))
      : this.database.query(sql, values, tx);
  }

  private async alone(sql: string, values: readonly SqlValue[], pace?: Pace): Promise<Rows> {
    await this.driver?.watchPool(this.clock);
    const loan = new Loan(this.clock);
    loan.isUrgent = pace === 'urgent';
    const deadline = new AbortController();
    const answerMs = pace === 'slow' || this.slow.has(sql) ? SLOW_ANSWER_MS : ANSWER_MS;
    const stopWaiting = awaitAnswer(loan, this.driver, (error) => deadline.abort(error), answerMs);
    const startedAt = this.clock.elapsed();
    try {
      const rows = await unlessAborted(
        borrower.run(loan, () => this.send(sql, values, deadline.signal)),
        deadline.signal,
      );
      if (this.clock.elapsed() - startedAt < ANSWER_MS) this.slow.delete(sql);
      return rows;
    } catch (error) {
      if (deadline.signal.aborted) this.slow.add(sql);
      throw error;
    } finally {
      stopWaiting();
      loan.end();
    }
  }

  private async send(sql: string, values: readonly SqlValue[], signal: AbortSignal): Promise<Rows> {
    const { database } = this;
    if (!this.needsReadCommitted) return database.query(sql, values);
    const work = async (tx: unknown): Promise<Rows> => {
      await database.query('SET TRANSACTION ISOLATION LEVEL READ COMMITTED', [], tx);
      return database.query(sql, values, tx);
    };
    return (this.driver?.database() ?? database).transaction(work, { signal, timeoutMs: 0 });
  }
}

interface TraceContext {
  setValue(key: symbol, value: unknown): TraceContext;
}

interface TraceApi {
  readonly context?: { active(): TraceContext; with<T>(context: TraceContext, work: () => T): T };
}

/** OpenTelemetry shares both by their names, so that no package has to be imported. */
const API = Symbol.for('opentelemetry.js.api.1');
const SUPPRESS_TRACING = Symbol.for('OpenTelemetry SDK Context Key SUPPRESS_TRACING');

/** Keeps the module's own polling out of the app's traces, where each statement would be a trace of its own. */
export function untraced<T>(work: () => T): T {
  const context = (globalThis as { [API]?: TraceApi })[API]?.context;
  return context ? context.with(context.active().setValue(SUPPRESS_TRACING, true), work) : work();
}
