import type { Statement } from './sql-client.js';

/**
 * After a failover to a replica that lags, the sequence hands out the same ids again. So an id names a message only
 * together with the microsecond of its commit, which the message keeps when it moves from the outbox to the held ones.
 */
export interface RowIdentity {
  readonly id: string;
  readonly stamp: string;
}

/** A row's `stamp`. `date_part` costs far less than `extract`, which reckons in decimals. */
export const STAMP = "(date_part('epoch', created_at) * 1000000)::bigint";

/** A query with the columns `id` and `stamp`, and a row for each of `rows`. */
export function identities({ bigints }: Statement, rows: readonly RowIdentity[]): string {
  const [ids, stamps] = [bigints(rows.map(({ id }) => id)), bigints(rows.map(({ stamp }) => stamp))];
  return `SELECT * FROM unnest(${ids}, ${stamps}) named (id, stamp)`;
}

/** The lowest and the highest id, as parameters. */
export function idRange({ bigint }: Statement, rows: readonly RowIdentity[]): [low: string, high: string] {
  const ids = rows.map(({ id }) => BigInt(id));
  const [low, high] = [ids.reduce((a, b) => (a < b ? a : b)), ids.reduce((a, b) => (a > b ? a : b))];
  return [bigint(String(low)), bigint(String(high))];
}

/** Scheduled messages have no time of commit, so the id that an operator sees has a checksum of the envelope. */
export const SHOWN_ID = "(id || '-' || to_hex(hashtext(envelope)))";

export const SHOWN_ID_PATTERN = /^\d{1,18}(-[0-9a-f]{1,8})?$/;

/** Finds the row with an id that an operator gave. The number alone finds whichever message has it now. */
export function hasShownId({ bigint, text }: Statement, shownId: string): string {
  const [number = '', checksum] = shownId.split('-');
  return `id = ${bigint(number)}${checksum === undefined ? '' : ` AND ${SHOWN_ID} = ${text(shownId)}`}`;
}
