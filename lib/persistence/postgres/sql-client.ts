import type { Clock } from '../../primitives/clock.js';
import { configError } from '../../primitives/errors.js';
import type { SqlValue } from '../adapters/adapter.js';
import type { BoundedRunner } from '../adapters/bounded-runner.js';
import { PacedClient } from '../adapters/paced-client.js';
import { databaseError } from '../store/store.js';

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

type Write = (statement: Statement) => string;

/**
 * Runs statements in one schema. So that every client library gives the same rows, whatever type parsers the app has
 * set, a statement has no `?`, names its columns with one lower-case word, and returns only text.
 */
export class SqlClient extends PacedClient {
  rows<Row>(write: Write, tx?: unknown): Promise<Row[]> {
    const statement = this.statement();
    return this.runner.query(write(statement), statement.values, tx, this.pace) as Promise<Row[]>;
  }

  /** For a statement that always gives one row. */
  async row<Row>(write: Write, tx?: unknown): Promise<Row> {
    return (await this.rows<Row>(write, tx))[0] as Row;
  }

  /** For an expression that runs for every message, inside a transaction. It gives text, or null. */
  value<Text extends string | null = string>(write: Write, tx: unknown): Promise<Text> {
    const { runner } = this;
    if (!runner.evaluate)
      return this.rows<{ answer: Text }>((statement) => `SELECT ${write(statement)} AS answer`, tx).then(
        (rows) => rows[0]!.answer,
      );
    const statement = this.statement();
    return runner.evaluate(write(statement), statement.values, tx) as Promise<Text>;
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

  private statement(): Statement {
    return new Statement(`"${this.schema}"`, this.clock, this.virtualNow);
  }
}

/** A time or an interval as milliseconds. */
export const millis = (expression: string): string => `(extract(epoch FROM ${expression}) * 1000)::float8`;

const SAMPLE = '{"camelCase":"2030-01-01T00:00:00Z","snake_case":1}';

/** Learns how the database is set up, and refuses a client that would change the module's rows. */
export async function adaptToDatabase(runner: BoundedRunner): Promise<void> {
  const sql = "SELECT current_setting('default_transaction_isolation') AS isolation, $1::text AS sample";
  const rows = await runner.query(sql, [SAMPLE]).catch((cause: unknown) => {
    throw databaseError('The outbox cannot read its database', cause);
  });
  const row = rows[0] as { isolation: string; sample: unknown } | undefined;
  if (row?.sample !== SAMPLE)
    throw configError([
      "RabbitOutboxModule: the database client changes the text columns of a result, which would damage the outbox's rows; " +
        'give the module a client without that plugin or type parser',
    ]);
  // At a higher isolation level, the module's polling would fail the app's commits.
  runner.prelude = row.isolation.startsWith('read ')
    ? undefined
    : 'SET TRANSACTION ISOLATION LEVEL READ COMMITTED';
}
