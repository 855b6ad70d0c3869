import type { Clock } from '../../primitives/clock.js';
import { RabbitError } from '../../primitives/errors.js';
import { PacedClient } from '../adapters/paced-client.js';
import { parsedOrNull } from '../store/stored-text.js';

/** The server's time at the start of the statement, in microseconds since 1970. No time zone has a part in it. */
export const REAL_NOW = "TIMESTAMPDIFF(MICROSECOND, '1970-01-01', UTC_TIMESTAMP(6))";

/**
 * Changes when another server takes the database's place, and at a restart, since the upper bits of `UUID_SHORT()` are
 * the second of the server's start. They also rise once in 16 million calls, which must do no more harm than a second look.
 */
export const SERVER = "CONCAT(@@server_id, '-', CRC32(@@hostname), '-', UUID_SHORT() >> 24)";

/**
 * From 11.6, MariaDB fails a write to a row that has changed since the transaction's snapshot. A statement that starts
 * with this works on the newest row, as it does on MySQL, which takes it for a comment. It repeats
 * `WITHOUT_SAFE_UPDATES`, since only the last `SET STATEMENT` counts.
 */
export const ON_NEWEST_ROWS =
  '/*M!101108 SET STATEMENT innodb_snapshot_isolation = OFF, sql_safe_updates = OFF FOR */';

/** Under `sql_safe_updates`, MariaDB refuses a write that finds its rows by a join, although that goes by the primary key. */
const WITHOUT_SAFE_UPDATES = '/*M! SET STATEMENT sql_safe_updates = OFF FOR */';

/** Stands for a parameter until the statement is whole, so that a part may be used twice or out of order. */
const PLACEHOLDER = /\0(\d+)\0/g;

/**
 * What a statement is written with. Every parameter is a string of digits or of base64, which means the same under
 * each `sql_mode` and character set, whether the client library escapes it or binds it.
 */
export class Statement {
  private readonly values: string[] = [];

  constructor(
    private readonly schema: string,
    private readonly clock: Clock,
    /** The time in epoch milliseconds, when a virtual clock stands in for the database's. */
    private readonly virtualNow: number | undefined,
  ) {}

  readonly table = (name: string): string => `\`${this.schema}_${name}\``;
  /** One of MariaDB's modes takes an empty string for `NULL`. */
  readonly bytes = (value: Buffer): string =>
    value.length === 0 ? "X''" : `FROM_BASE64(${this.add(value.toString('base64'))})`;
  readonly text = (value: string | null | undefined): string =>
    typeof value === 'string' ? this.bytes(Buffer.from(value)) : 'NULL';
  readonly bigint = (value: number | bigint | string): string => `CAST(${this.add(String(value))} AS SIGNED)`;
  /** Milliseconds as microseconds, the unit of every time in the tables. */
  readonly interval = (ms: number): string => this.bigint(BigInt(Math.ceil(ms)) * 1000n);

  /** A time that the app has named. The app reckons from the real clock, which the test kit's may be ahead of. */
  readonly at = (epochMs: number): string =>
    this.interval(this.virtualNow === undefined ? epochMs : epochMs - this.clock.now() + this.virtualNow);

  /** The database's time, or the test kit's. */
  readonly now = (): string => (this.virtualNow === undefined ? REAL_NOW : this.interval(this.virtualNow));

  /** A table with a row for each of `rows`, whose values are whole numbers. */
  readonly numbers = (
    columns: readonly string[],
    rows: readonly (readonly (number | string)[])[],
  ): string => {
    const json = this.add(`[${rows.map((row) => `[${row.join(',')}]`).join(',')}]`);
    const paths = columns.map((column, index) => `${column} BIGINT PATH _utf8mb4'$[${index}]'`);
    return `JSON_TABLE(CONVERT(${json} USING utf8mb4), _utf8mb4'$[*]' COLUMNS (${paths.join(', ')}))`;
  };

  /** Gives the text with a `?` for each parameter, and their values in that order. */
  finish(text: string): [sql: string, values: string[]] {
    const values: string[] = [];
    const sql = text.replace(PLACEHOLDER, (_, index: string) => {
      values.push(this.values[Number(index)] as string);
      return '?';
    });
    return [sql.trimStart(), values];
  }

  private add(value: string): string {
    return `\0${this.values.push(value) - 1}\0`;
  }
}

export type Write = (statement: Statement) => string;

/**
 * Runs statements on the tables of one prefix. So that every client library gives the same rows, a statement names its
 * columns with one lower-case word, and returns only whole numbers and ASCII text. Both are handed on as strings.
 */
export class SqlClient extends PacedClient {
  /** For a statement that starts with `SELECT`. */
  async rows<Row>(write: Write, tx?: unknown): Promise<Row[]> {
    return (await this.run(write, tx)).map(asStrings) as Row[];
  }

  /** For a statement that always gives one row. */
  async row<Row>(write: Write, tx?: unknown): Promise<Row> {
    return (await this.rows<Row>(write, tx))[0] as Row;
  }

  /**
   * For any other statement. Gives the number of affected rows. Clients differ in whether they count a row that was
   * found and left as it was, so a statement whose count matters changes every row that it finds.
   */
  async change(write: Write, tx?: unknown): Promise<number> {
    const [result] = (await this.run((statement) => `${WITHOUT_SAFE_UPDATES} ${write(statement)}`, tx)) as {
      affectedRows?: unknown;
    }[];
    if (result?.affectedRows !== undefined) return Number(result.affectedRows);
    const rule = 'on MySQL, query must give [{ affectedRows }] for a statement that is not a SELECT';
    throw new RabbitError('CONFIG', `The outbox cannot use this Database: ${rule}`);
  }

  private run(write: Write, tx: unknown): Promise<readonly unknown[]> {
    const statement = new Statement(this.schema, this.clock, this.virtualNow);
    return this.runner.query(...statement.finish(write(statement)), tx, this.pace);
  }
}

/** By its options, a client gives a number as a number, a bigint or a string, and text as a string or as bytes. */
function asStrings(row: unknown): Record<string, string | null> {
  const strings: Record<string, string | null> = {};
  for (const [name, value] of Object.entries(row as Record<string, Uint8Array | string | number | null>))
    strings[name] =
      value instanceof Uint8Array ? Buffer.from(value).toString('latin1') : (value?.toString() ?? null);
  return strings;
}

/** Reads a column that was selected with `TO_BASE64`. */
export const fromBase64 = (column: string): string => Buffer.from(column, 'base64').toString();

/** Reads a time or an interval as milliseconds. */
export const millis = (column: string | null): number => Number(column) / 1000;

/** Reads JSON from a column that was selected with `TO_BASE64`. Gives `null` for none, and for JSON damaged by hand. */
export const fromJson = <T = string>(column: string | null): T | null =>
  parsedOrNull<T>(column && fromBase64(column));

/** A condition on the column `owner`. Without an owner, it holds for all. */
export const ofOwner = ({ text }: Statement, owner: string | undefined): string =>
  owner === undefined ? 'TRUE' : `owner = ${text(owner)}`;

/** Parts a list, so that each statement stays far below `max_allowed_packet` and the limit on parameters. */
export function* chunksOf<T>(items: readonly T[], size: number): Generator<T[]> {
  for (let start = 0; start < items.length; start += size) yield items.slice(start, start + size);
}

/** The last 48 bits of a UUID, for telling rows and writes apart. */
export const randomNumber = (clock: Clock): number => parseInt(clock.newId().slice(-12), 16);
