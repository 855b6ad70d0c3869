import { identities, idRange, type RowIdentity, STAMP } from './row-identity.js';
import { millis, type SqlClient, type Statement } from './sql-client.js';

/** A message as the relay reads it. */
export interface RelayRow extends RowIdentity {
  /** The stored key. A message without one has its id here, and so waits for no other. */
  readonly key: string;
  /**
   * Where it was found: in the outbox; in the outbox with a blocked key, and so without its envelope and body; among
   * the held messages; or there, after an operator asked for a try.
   */
  readonly found: 'ready' | 'blocked' | 'held' | 'requested';
  readonly attempts: number;
  readonly envelope: string;
  readonly body: Uint8Array;
}

export interface ReadLimits {
  readonly rows: number;
  /** The row that passes this sum of body sizes is the last. */
  readonly bytes: number;
  /** The messages that the relay has in memory. */
  readonly except: readonly RowIdentity[];
}

export interface Outlook {
  readonly hasReady: boolean;
  /** Milliseconds until the next scheduled message is due; `Infinity` without one. */
  readonly scheduledMs: number;
  /** Milliseconds until the next blocked key is due; `Infinity` without one. */
  readonly heldMs: number;
}

/** An operator's retry sets a blocked key's `retry_at` to this. */
export const REQUESTED_AT = "timestamptz 'epoch'";

const BLOCKED_KEYS_PER_READ = 100;
/** A statement looks this far past a long run, so that it stays well within its deadline. */
const SCANNED_IDS = 500_000;

/**
 * A queue table's statistics are nearly always wrong. With a plain limit, a planner that expects few rows sorts the
 * whole backlog for each batch. A limit that it cannot see makes it choose the plan that starts fastest: the index.
 */
export const hiddenLimit = ({ bigint }: Statement, rows: number): string => `LIMIT (SELECT ${bigint(rows)})`;

/** The blocked keys whose turn has come, other than `skipped`. Those that have waited longest come first. */
export function dueKeys(
  statement: Statement,
  owner: string,
  skipped: readonly string[],
  limit = BLOCKED_KEYS_PER_READ,
): string {
  const { schema, text, now, json } = statement;
  return `
    SELECT * FROM (
      SELECT ctid, key, owner, retry_at FROM ${schema}.blocked_keys
      WHERE owner = ${text(owner)} AND retry_at <= ${now()}
        AND key NOT IN (SELECT json_array_elements_text(${json(skipped)}))
      ORDER BY retry_at ${hiddenLimit(statement, limit)}
    ) due LIMIT ${limit}`;
}

/** Every column arrives as text, which no type parser of the app changes. The body is in hex. */
type TextRow = Record<keyof RelayRow, string>;

const relayRow = ({ id, stamp, key, found, attempts, envelope, body }: TextRow): RelayRow => ({
  id,
  stamp,
  key,
  found: found as RelayRow['found'],
  attempts: Number(attempts),
  envelope,
  body: Buffer.from(body, 'hex'),
});

/** The statements with which the relay finds its work. Each gives the oldest messages of a key that are not in memory. */
export class RelayReads {
  constructor(
    private readonly sql: Pick<SqlClient, 'rows'>,
    private readonly owner: string,
  ) {}

  /** All that an idle relay has to ask. */
  async outlook(): Promise<Outlook> {
    const [row] = await this.sql.rows<Record<'ready' | 'scheduled' | 'held', string | null>>(
      ({ schema, text, now }) => {
        const first = (table: string, column: string): string =>
          `(SELECT min(${column}) FROM ${schema}.${table} WHERE owner = ${text(this.owner)})`;
        return `
        SELECT ${first('outbox', 'id')}::text AS ready,
          ${millis(`${first('scheduled', 'due_at')} - ${now()}`)}::text AS scheduled,
          ${millis(`${first('blocked_keys', 'retry_at')} - ${now()}`)}::text AS held`;
      },
    );
    return {
      hasReady: Boolean(row?.ready),
      scheduledMs: Number(row?.scheduled ?? Infinity),
      heldMs: Number(row?.held ?? Infinity),
    };
  }

  /**
   * The oldest messages of the outbox. It always starts at the front, since a low id may commit late. Given
   * a message of a blocked key as `past`, it passes over the messages of all such keys.
   */
  async ready({ rows, bytes, except }: ReadLimits, past?: RowIdentity): Promise<RelayRow[]> {
    const found = await this.sql.rows<TextRow>((statement) => {
      const { schema, text, bigint } = statement;
      const isBlocked = `(SELECT true FROM ${schema}.blocked_keys b WHERE (b.key, b.owner) = (o.key, o.owner)) IS NOT NULL`;
      const passing = past ? `AND id <= ${bigint(past.id)} + ${SCANNED_IDS} AND NOT ${isBlocked}` : '';
      return `
        SELECT id::text, ${STAMP}::text AS stamp, coalesce(key, id::text) AS key, '0' AS attempts,
          CASE WHEN blocked THEN 'blocked' ELSE 'ready' END AS found,
          CASE WHEN blocked THEN '' ELSE envelope END AS envelope,
          CASE WHEN blocked THEN '' ELSE encode(body, 'hex') END AS body
        FROM (
          SELECT *, sum(octet_length(body)) OVER (ORDER BY id ROWS UNBOUNDED PRECEDING) - octet_length(body) AS before
          FROM (
            SELECT id, created_at, key, envelope, body, ${isBlocked} AS blocked FROM ${schema}.outbox o
            WHERE owner = ${text(this.owner)} ${passing} AND (id, ${STAMP}) NOT IN (${identities(statement, except)})
            ORDER BY id ${hiddenLimit(statement, rows)}
          ) oldest ORDER BY id LIMIT ${rows}
        ) sized WHERE before < ${bigint(bytes)} ORDER BY sized.id`;
    });
    return found.map(relayRow);
  }

  /** Whether other keys have messages behind these, or may have beyond the end of the scan. */
  async hasOthersBehind(rows: readonly RelayRow[]): Promise<boolean> {
    const found = await this.sql.rows((statement) => {
      const { schema, text, json } = statement;
      const [low, high] = idRange(statement, rows);
      return `
        SELECT id::text AS found FROM ${schema}.outbox WHERE owner = ${text(this.owner)} AND id > ${low}
          AND (id > ${high} + ${SCANNED_IDS}
            OR coalesce(key, '') NOT IN (SELECT json_array_elements_text(${json(rows.map(({ key }) => key))})))
        ORDER BY id ${hiddenLimit(statement, 1)}`;
    });
    return found.length > 0;
  }

  /** The first messages of the due keys, which share the limits evenly. A key that got a turn goes to the back. */
  async held(
    { rows, bytes, except }: ReadLimits,
    skipped: readonly string[],
    rowsPerKey: number,
  ): Promise<RelayRow[]> {
    const found = await this.sql.rows<TextRow>((statement) => {
      const { schema, bigint, now } = statement;
      return `
        WITH due AS (${dueKeys(statement, this.owner, skipped, Math.min(rows, BLOCKED_KEYS_PER_READ))}),
        taken AS (
          SELECT * FROM (
            SELECT h.*, b.retry_at,
              sum(octet_length(body)) OVER (ORDER BY turn, b.retry_at, id ROWS UNBOUNDED PRECEDING) - octet_length(body) AS before
            FROM due b, LATERAL (
              SELECT *, row_number() OVER (ORDER BY id) AS turn FROM (
                SELECT id, created_at, key, attempts, envelope, body FROM ${schema}.held
                -- A range on all three columns can only be served by the index on them.
                WHERE (key, owner, id) > (b.key, b.owner, 0) AND (key, owner) <= (b.key, b.owner)
                  AND (id, ${STAMP}) NOT IN (${identities(statement, except)})
                ORDER BY key, owner, id LIMIT (SELECT least(${bigint(rows)} / count(*), ${bigint(rowsPerKey)}) FROM due)
              ) oldest LIMIT ${rowsPerKey}
            ) h
          ) sized WHERE before < ${bigint(bytes)}
        ), served AS (
          UPDATE ${schema}.blocked_keys SET retry_at = ${now()}
          WHERE ctid = ANY (ARRAY(SELECT ctid FROM due WHERE key IN (SELECT key FROM taken)))
        )
        SELECT id::text, ${STAMP}::text AS stamp, key, attempts::text, envelope, encode(body, 'hex') AS body,
          CASE retry_at WHEN ${REQUESTED_AT} THEN 'requested' ELSE 'held' END AS found
        FROM taken ORDER BY taken.id`;
    });
    return found.map(relayRow);
  }
}
