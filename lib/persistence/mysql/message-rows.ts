import { createHash } from 'node:crypto';
import type { Clock } from '../../primitives/clock.js';
import { RabbitError } from '../../primitives/errors.js';
import { exactText } from '../store/stored-text.js';
import { fromBase64, type SqlClient, type Statement } from './sql-client.js';

// All messages are in one table, so that a single statement moves one, and no frozen process is left holding a lock.
// The column `place` says where a message is. It has one of these values, or for a held message its key's hash.
export const READY = 0;
export const SCHEDULED = 1;
/** A recurring job's message, until the change of its schedule has been made. */
export const STAGED = 2;
export const IS_HELD = `place > ${STAGED}`;

/** This column's name is a reserved word under MariaDB's `sql_mode = ORACLE`. */
export const BODY = '`body`';

/** The `due_at` of a message that is not scheduled. */
export const NEVER = '9223372036854775807';

/** An operator's retry sets a blocked key's `retry_at` to this. */
export const REQUESTED_AT = '0';

export const SHOWN_ID = "CONCAT(id, '-', LOWER(CONVERT(HEX(CRC32(envelope)) USING ascii)))";

/** A row's primary key, within its owner. */
export interface Address {
  readonly place: number | string;
  readonly id: number | string;
  readonly stamp: number | string;
}

/** Two numbers of 52 bits that stand for some names. Both are above the fixed places. */
export function hashesOf(...names: string[]): [number, number] {
  const digest = createHash('sha256').update(exactText(names)).digest();
  const at = (offset: number): number => STAGED + 1 + Number(digest.readBigUInt64BE(offset) >> 12n);
  return [at(0), at(8)];
}

/** A scheduled message that has a name is found by its primary key, since a second unique index would take gap locks. */
export function scheduledAddress(scheduleId: string): Address {
  const [id, stamp] = hashesOf(scheduleId);
  return { place: SCHEDULED, id, stamp };
}

/**
 * Gives rising ids, which are near the time in microseconds. `AUTO_INCREMENT` would change the `LAST_INSERT_ID()` of the
 * app's transaction. No order that is promised depends on two instances' clocks.
 */
export class MessageIds {
  private last: number = 0;

  constructor(private readonly clock: Clock) {}

  next(): number {
    return (this.last = Math.max(this.last + 1, Math.floor(this.clock.now()) * 1000));
  }

  /** The first of `count` ids that come after those of all the owner's committed messages in these places. */
  async behind(sql: SqlClient, owner: string, places: readonly number[], count: number): Promise<number> {
    const rows = await sql.rows<{ id: string | null }>(({ table, text, bigint }) =>
      places
        .map(
          (place) =>
            `SELECT MAX(id) AS id FROM ${table('outbox')} WHERE owner = ${text(owner)} AND place = ${bigint(place)}`,
        )
        .join(' UNION ALL '),
    );
    const first = Math.max(this.next(), ...rows.map(({ id }) => Number(id) + 1));
    this.last = first + count;
    return first;
  }
}

/**
 * Joins the table, as `o`, to a list `n` with the columns `at_place`, `at_id`, `at_stamp` and those of `more`. Each row is
 * looked up by its primary key. With `IN`, the server may choose to scan, and a write would then wait for open transactions.
 */
export function rowsAt<Row extends Address>(
  statement: Statement,
  owner: string,
  rows: readonly Row[],
  more: Record<string, (row: Row, index: number) => number | string> = {},
): string {
  const readers = Object.values(more);
  const list = statement.numbers(
    ['at_place', 'at_id', 'at_stamp', ...Object.keys(more)],
    rows.map((row, index) => [row.place, row.id, row.stamp, ...readers.map((read) => read(row, index))]),
  );
  return `${list} n ${joinedToList(statement, owner)}`;
}

export const joinedToList = ({ table, text }: Statement, owner: string): string => `
  STRAIGHT_JOIN ${table('outbox')} o FORCE INDEX (PRIMARY)
  ON o.owner = ${text(owner)} AND o.place = n.at_place AND o.id = n.at_id AND o.stamp = n.at_stamp`;

/** Gives the number of rows that were there. */
export function deleteAt(sql: SqlClient, owner: string, rows: readonly Address[]): Promise<number> {
  return sql.change((statement) => `DELETE o FROM ${rowsAt(statement, owner, rows)}`);
}

export interface Content {
  readonly envelope: string;
  readonly body: Buffer;
}

export const contentOf = (envelope: string, body: string): Content => ({
  envelope: fromBase64(envelope),
  body: Buffer.from(body, 'base64'),
});

/** Reads the rows' envelopes, and their bodies if asked to. A row that has gone has no entry. */
export async function contentsAt<Row extends Address>(
  sql: SqlClient,
  owner: string,
  rows: readonly Row[],
  withBodies: boolean = true,
): Promise<Map<Row, Content>> {
  if (rows.length === 0) return new Map();
  const found = await sql.rows<{ item: string; envelope: string; body?: string | null }>(
    (statement) => `
      SELECT item, TO_BASE64(envelope) AS envelope ${withBodies ? `, TO_BASE64(${BODY}) AS ${BODY}` : ''}
      FROM ${rowsAt(statement, owner, rows, { item: (_, index) => index })}`,
  );
  return new Map(
    found.map(({ item, envelope, body = '' }) => {
      if (body !== null) return [rows[Number(item)] as Row, contentOf(envelope, body)];
      throw new RabbitError(
        'DATABASE',
        'max_allowed_packet has been lowered, and is too small for a stored message',
      );
    }),
  );
}

/** The first rows, up to the one that passes a sum of sizes. */
export function withinBytes<Row extends { readonly size: string }>(
  rows: readonly Row[],
  bytes: number,
): Row[] {
  let sum = 0;
  return rows.filter(({ size }) => (sum += Number(size)) - Number(size) < bytes);
}
