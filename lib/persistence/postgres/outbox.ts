import type {
  AppliedChange,
  OutboxChange,
  OutboxStore,
  Outlook,
  ReadLimits,
  RecordedRefusal,
  RefusedRow,
  RelayRow,
  RelayStore,
  RowIdentity,
} from '../store/outbox-store.js';
import { exactText } from '../store/stored-text.js';
import { changeCall, readChange } from './changes.js';
import { millis, type SqlClient, type Statement } from './sql-client.js';

/** An operator's retry sets a blocked key's `retry_at` to this. */
export const REQUESTED_AT = "timestamptz 'epoch'";

/**
 * A row's `stamp` is the microsecond of its commit, which it keeps among the held ones. After a failover to a replica that
 * lags, the sequence hands out the same ids again. `date_part` costs far less than `extract`, which reckons in decimals.
 */
const STAMP = "(date_part('epoch', created_at) * 1000000)::bigint";

/** A query with the columns `id` and `stamp`, and a row for each of `rows`. */
function identities({ bigints }: Statement, rows: readonly RowIdentity[]): string {
  const [ids, stamps] = [bigints(rows.map(({ id }) => id)), bigints(rows.map(({ stamp }) => stamp))];
  return `SELECT * FROM unnest(${ids}, ${stamps}) named (id, stamp)`;
}

/** The lowest and the highest id, as parameters. */
function idRange({ bigint }: Statement, rows: readonly RowIdentity[]): [low: string, high: string] {
  const ids = rows.map(({ id }) => BigInt(id));
  const [low, high] = [ids.reduce((a, b) => (a < b ? a : b)), ids.reduce((a, b) => (a > b ? a : b))];
  return [bigint(String(low)), bigint(String(high))];
}

/** Scheduled messages have no time of commit, so the id that an operator sees has a checksum of the envelope. */
export const SHOWN_ID = "(id || '-' || to_hex(hashtext(envelope)))";

const BLOCKED_KEYS_PER_READ = 100;
/** A statement looks this far past a long run, so that it stays well within its deadline. */
const SCANNED_IDS = 500_000;

/**
 * A queue table's statistics are nearly always wrong. With a plain limit, a planner that expects few rows sorts the
 * whole backlog for each batch. A limit that it cannot see makes it choose the plan that starts fastest: the index.
 */
const hiddenLimit = ({ bigint }: Statement, rows: number): string => `LIMIT (SELECT ${bigint(rows)})`;

/** The blocked keys whose turn has come, other than `skipped`. The keys that have waited longest come first. */
function dueKeys(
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

const relayRow = (row: TextRow): RelayRow => ({
  id: row.id,
  stamp: row.stamp,
  key: row.key,
  envelope: row.envelope,
  found: row.found as RelayRow['found'],
  attempts: Number(row.attempts),
  body: Buffer.from(row.body, 'hex'),
});

/** One owner's messages. Each method is one statement, and only `apply` runs inside the user's transaction. */
export class OutboxQueries implements OutboxStore, RelayStore {
  constructor(
    private readonly sql: SqlClient,
    private readonly owner: string,
  ) {}

  async apply(tx: unknown, change: OutboxChange, expectedId?: string): Promise<AppliedChange> {
    return readChange(
      await this.sql.value((statement) => changeCall(statement, this.owner, change, expectedId), tx),
    );
  }

  async outlook(): Promise<Outlook> {
    const row = await this.sql.row<Record<'ready' | 'scheduled' | 'held', string | null>>(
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
      hasReady: Boolean(row.ready),
      scheduledMs: Number(row.scheduled ?? Infinity),
      heldMs: Number(row.held ?? Infinity),
    };
  }

  /** Always starts at the front, since a low id may commit late. */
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

  hasOthersBehind(rows: readonly RelayRow[]): Promise<boolean> {
    return this.sql.hasRows((statement) => {
      const { schema, text, json } = statement;
      const [low, high] = idRange(statement, rows);
      return `
        SELECT id::text AS found FROM ${schema}.outbox WHERE owner = ${text(this.owner)} AND id > ${low}
          AND (id > ${high} + ${SCANNED_IDS}
            OR coalesce(key, '') NOT IN (SELECT json_array_elements_text(${json(rows.map(({ key }) => key))})))
        ORDER BY id ${hiddenLimit(statement, 1)}`;
    });
  }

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

  async moveDue(limit: number): Promise<number> {
    const { moved } = await this.sql.row<{ moved: string }>((statement) => {
      const { schema, text, now } = statement;
      return `
        WITH due AS (
          DELETE FROM ${schema}.scheduled WHERE ctid = ANY (ARRAY(
            SELECT ctid FROM (
              SELECT ctid FROM ${schema}.scheduled WHERE owner = ${text(this.owner)} AND due_at <= ${now()}
              ORDER BY due_at, id ${hiddenLimit(statement, limit)} FOR UPDATE SKIP LOCKED
            ) oldest LIMIT ${limit}))
          RETURNING *
        ), moved AS (
          INSERT INTO ${schema}.outbox (owner, key, envelope, body)
          SELECT owner, key, envelope, body FROM due ORDER BY due_at, id
        )
        SELECT count(*)::text AS moved FROM due`;
    });
    return Number(moved);
  }

  /**
   * Scans the messages' range of the outbox once. `IS TRUE` keeps the
   * list a hashed filter: as an index condition beside the range, it costs the square of its length.
   */
  async remove(rows: readonly RowIdentity[]): Promise<void> {
    await this.sql.rows((statement) => {
      const { schema, text } = statement;
      const [named, [low, high]] = [identities(statement, rows), idRange(statement, rows)];
      return `
        WITH gone AS (
          DELETE FROM ${schema}.outbox
          WHERE owner = ${text(this.owner)} AND id BETWEEN ${low} AND ${high} AND ((id, ${STAMP}) IN (${named})) IS TRUE
          RETURNING 1
        )
        DELETE FROM ${schema}.held WHERE ctid = ANY (ARRAY(
          SELECT (SELECT ctid FROM ${schema}.held WHERE id = sent.id AND ${STAMP} = sent.stamp)
          FROM (${named}) sent WHERE (SELECT count(*) FROM gone) < ${statement.bigint(rows.length)}))`;
    });
  }

  async hold(rows: readonly RowIdentity[]): Promise<void> {
    await this.sql.rows((statement) => {
      const { schema, text, now } = statement;
      const [owner, [low, high]] = [text(this.owner), idRange(statement, rows)];
      return `
        WITH moved AS (
          DELETE FROM ${schema}.outbox WHERE owner = ${owner} AND id <= ${high} AND (coalesce(key, id::text) IN (
            SELECT coalesce(key, id::text) FROM ${schema}.outbox
            WHERE owner = ${owner} AND id BETWEEN ${low} AND ${high}
              AND ((id, ${STAMP}) IN (${identities(statement, rows)})) IS TRUE
            GROUP BY 1 LIMIT ${rows.length})) IS TRUE
          RETURNING id, created_at, owner, coalesce(key, id::text) AS key, envelope, body
        ), blocked AS (
          INSERT INTO ${schema}.blocked_keys (key, owner, retry_at)
          SELECT DISTINCT key, owner, ${now()} FROM moved ON CONFLICT DO NOTHING
        )
        INSERT INTO ${schema}.held (id, created_at, owner, key, envelope, body) SELECT * FROM moved`;
    });
  }

  async recordRefusals(refusals: readonly RefusedRow[]): Promise<RecordedRefusal[]> {
    const entries = refusals.map(({ id, stamp, attempts, error, retryInMs }) => [
      id,
      stamp,
      attempts,
      error === undefined ? null : exactText(error),
      Math.ceil(retryInMs),
    ]);
    const rows = await this.sql.rows<Record<keyof RecordedRefusal, string>>(
      ({ schema, json, now }) => `
        WITH refused AS (
          UPDATE ${schema}.held SET attempts = (entry->>2)::int, error = coalesce(entry->>3, error)
          FROM json_array_elements(${json(entries)}) entry
          WHERE id = (entry->>0)::bigint AND ${STAMP} = (entry->>1)::bigint
          RETURNING ${SHOWN_ID} AS id, key, owner, attempts, entry->>3 AS error, (entry->>4)::int AS pause
        ), paused AS (
          UPDATE ${schema}.blocked_keys b SET retry_at = ${now()} + pause * interval '1 millisecond'
          FROM refused WHERE (b.key, b.owner) = (refused.key, refused.owner)
        )
        SELECT id, attempts::text, error FROM refused WHERE error IS NOT NULL`,
    );
    return rows.map(({ id, attempts, error }) => ({
      id,
      attempts: Number(attempts),
      error: JSON.parse(error) as string,
    }));
  }

  async unblockEmptyKeys(skipped: readonly string[]): Promise<void> {
    await this.sql.rows((statement) => {
      const { schema } = statement;
      return `
        DELETE FROM ${schema}.blocked_keys WHERE ctid = ANY (ARRAY(
          SELECT ctid FROM (${dueKeys(statement, this.owner, skipped)}) b
          WHERE (
            SELECT (key, owner) = (b.key, b.owner) FROM ${schema}.held
            WHERE (key, owner) >= (b.key, b.owner) ORDER BY key, owner, id LIMIT 1
          ) IS NOT TRUE))`;
    });
  }
}
