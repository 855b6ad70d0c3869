import { optionParser, type OptionParser } from '../../primitives/option-parser.js';
import type { SqlValue } from '../adapters/database.js';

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
    private readonly virtualNow: number | undefined,
  ) {}

  readonly text = (value: string | undefined): string => `${this.add(value ?? null)}::text`;
  readonly bytes = (value: Buffer): string => `${this.add(value)}::bytea`;
  readonly bigint = (value: number | string): string => `${this.text(String(value))}::bigint`;
  readonly bigints = (values: readonly string[]): string => `${this.text(`{${values.join(',')}}`)}::bigint[]`;
  readonly json = (value: unknown): string => `${this.text(JSON.stringify(value))}::json`;
  readonly interval = (ms: number): string => `(${this.bigint(Math.ceil(ms))} * interval '1 millisecond')`;

  /** A time that the app has named. The app reckons from the real clock, which the test kit's may be ahead of. */
  readonly at = (epochMs: number): string =>
    this.time(this.virtualNow === undefined ? epochMs : epochMs - Date.now() + this.virtualNow);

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

export interface StatementOptions {
  /** The statement may have to read a whole table, so it gets longer to answer. */
  readonly isSlow?: boolean;
}

export interface StatementRunner {
  /** Without `tx`, the statement is a transaction of its own. */
  query(
    sql: string,
    values: readonly SqlValue[],
    tx?: unknown,
    options?: StatementOptions,
  ): Promise<readonly unknown[]>;
}

/**
 * Runs statements in one schema. So that every client library gives the same rows, whatever type parsers the app has
 * set, a statement has no `?`, names its columns with one lower-case word, and returns only text.
 */
export class SqlClient {
  constructor(
    private readonly runner: StatementRunner,
    readonly schema: string,
    /** Gives the time in epoch milliseconds when the test kit's clock replaces the database's. */
    private readonly virtualNow: () => number | undefined = () => undefined,
  ) {}

  rows<Row>(
    write: (statement: Statement) => string,
    tx?: unknown,
    options?: StatementOptions,
  ): Promise<Row[]> {
    const statement = new Statement(`"${this.schema}"`, this.virtualNow());
    return this.runner.query(write(statement), statement.values, tx, options) as Promise<Row[]>;
  }

  /** For a statement that always gives one row. */
  async row<Row>(
    write: (statement: Statement) => string,
    tx?: unknown,
    options?: StatementOptions,
  ): Promise<Row> {
    return (await this.rows<Row>(write, tx, options))[0] as Row;
  }
}

/** A time or an interval as milliseconds. */
export const millis = (expression: string): string => `(extract(epoch FROM ${expression}) * 1000)::float8`;

/**
 * JSON in plain ASCII. A `text` column of any encoding keeps it exactly, whereas it would refuse NUL and change half a
 * surrogate pair. Keys and ids are stored in this form.
 */
export function exactText(value: unknown): string {
  return JSON.stringify(value).replace(
    /[\u007f-\uffff]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}
