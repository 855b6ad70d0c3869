import { exactText, millis, type SqlClient, type Statement } from './sql-client.js';

/** A message as the relay reads it. */
export interface RelayRow {
  readonly id: string;
  /** The stored key. A message without one has its id here, and so waits for no other. */
  readonly key: string;
  readonly source: 'outbox' | 'held';
  readonly attempts: number;
  /** Its key is blocked, so it was read without its envelope and body. */
  readonly blocked: boolean;
  readonly envelope: string;
  readonly body: Uint8Array;
}

/** Every column arrives as text, which no type parser of the app changes. The body is in hex. */
type TextRow = Record<keyof RelayRow, string>;

const relayRow = ({ id, key, source, attempts, blocked, envelope, body }: TextRow): RelayRow => ({
  id,
  key,
  source: source as RelayRow['source'],
  attempts: Number(attempts),
  blocked: blocked === 'true',
  envelope,
  body: Buffer.from(body, 'hex'),
});

const numberOrNull = (text: string | null): number | null => (text === null ? null : Number(text));

export interface ReadLimits {
  readonly rows: number;
  /** The row that passes this sum of body sizes is the last. */
  readonly bytes: number;
  /** The ids that the relay has in memory. */
  readonly except: readonly string[];
}

export interface Refusal {
  readonly id: string;
  readonly attempts: number;
  readonly error: string;
  readonly retryInMs: number;
}

const BLOCKED_KEYS_PER_READ = 100;
const ROWS_PER_BLOCKED_KEY = 100;

/**
 * A queue table's statistics are nearly always wrong. With a plain limit, a planner that expects few rows sorts the
 * whole backlog for each batch. A limit that it cannot see makes it choose the plan that starts fastest: the index.
 */
const hiddenLimit = ({ bigint }: Statement, rows: number): string => `LIMIT (SELECT ${bigint(rows)})`;

/**
 * Finds rows of the outbox by one scan of their range. `IS TRUE` keeps the list a hashed filter: as an index condition
 * beside the range, it costs the square of its length.
 */
function inRangeOf({ bigint, bigints }: Statement, ids: readonly string[]): string {
  const numbers = ids.map(BigInt);
  const [low, high] = [numbers.reduce((a, b) => (a < b ? a : b)), numbers.reduce((a, b) => (a > b ? a : b))];
  const range = `id BETWEEN ${bigint(String(low))} AND ${bigint(String(high))}`;
  return `${range} AND (id IN (SELECT unnest(${bigints(ids)}))) IS TRUE`;
}

/** The relay's statements. Each is a transaction of its own, and may safely run twice or after the lease is lost. */
export class RelayQueries {
  constructor(
    private readonly sql: SqlClient,
    private readonly owner: string,
  ) {}

  /** Takes or renews the lease. Gives `false` while another holder has it. */
  async lease(holder: string, leaseMs: number): Promise<boolean> {
    const rows = await this.sql.rows(
      ({ schema, text, interval }) => `
        INSERT INTO ${schema}.leases AS lease (owner, holder, expires_at)
        VALUES (${text(this.owner)}, ${text(holder)}, clock_timestamp() + ${interval(leaseMs)})
        ON CONFLICT (owner) DO UPDATE SET holder = excluded.holder, expires_at = excluded.expires_at
        WHERE lease.holder = excluded.holder OR lease.expires_at <= clock_timestamp()
        RETURNING holder`,
    );
    return rows.length > 0;
  }

  async release(holder: string): Promise<void> {
    await this.sql.rows(
      ({ schema, text }) =>
        `DELETE FROM ${schema}.leases WHERE owner = ${text(this.owner)} AND holder = ${text(holder)}`,
    );
  }

  /** Milliseconds until the next scheduled message and the next retry are due; `null` where there is none. */
  async nextDue(): Promise<{ scheduled: number | null; retry: number | null }> {
    const { scheduled, retry } = await this.sql.row<Record<'scheduled' | 'retry', string | null>>(
      ({ schema, text, now }) => {
        const first = (table: string, column: string): string =>
          millis(
            `(SELECT min(${column}) FROM ${schema}.${table} WHERE owner = ${text(this.owner)}) - ${now()}`,
          );
        return `SELECT ${first('scheduled', 'due_at')}::text AS scheduled, ${first('blocked_keys', 'retry_at')}::text AS retry`;
      },
    );
    return { scheduled: numberOrNull(scheduled), retry: numberOrNull(retry) };
  }

  /** Moves scheduled messages that are due into the outbox. It skips those that a user is replacing or cancelling. */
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

  /** The oldest messages of the outbox. It always starts at the front, since a low id may commit late. */
  async readReady({ rows, bytes, except }: ReadLimits): Promise<RelayRow[]> {
    const found = await this.sql.rows<TextRow>((statement) => {
      const { schema, text, bigint, bigints } = statement;
      return `
        SELECT id::text, coalesce(key, id::text) AS key, 'outbox' AS source, '0' AS attempts, blocked::text,
          CASE WHEN blocked THEN '' ELSE envelope END AS envelope,
          CASE WHEN blocked THEN '' ELSE encode(body, 'hex') END AS body
        FROM (
          SELECT *, sum(octet_length(body)) OVER (ORDER BY id ROWS UNBOUNDED PRECEDING) - octet_length(body) AS before
          FROM (
            SELECT id, key, envelope, body,
              (SELECT true FROM ${schema}.blocked_keys b WHERE (b.key, b.owner) = (o.key, o.owner)) IS NOT NULL AS blocked
            FROM ${schema}.outbox o
            WHERE owner = ${text(this.owner)} AND id NOT IN (SELECT unnest(${bigints(except)}))
            ORDER BY id ${hiddenLimit(statement, rows)}
          ) oldest ORDER BY id LIMIT ${rows}
        ) sized WHERE before < ${bigint(bytes)} ORDER BY sized.id`;
    });
    return found.map(relayRow);
  }

  /** The first messages of the blocked keys whose retry is due, other than `busyKeys`. */
  async readHeld({ rows, bytes, except }: ReadLimits, busyKeys: readonly string[]): Promise<RelayRow[]> {
    const found = await this.sql.rows<TextRow>((statement) => {
      const { schema, bigint, bigints } = statement;
      return `
        SELECT id::text, key, 'held' AS source, attempts::text, 'false' AS blocked, envelope,
          encode(body, 'hex') AS body
        FROM (
          SELECT h.*, sum(octet_length(body)) OVER (ORDER BY id ROWS UNBOUNDED PRECEDING) - octet_length(body) AS before
          FROM (${this.dueKeys(statement, busyKeys)}) b,
          LATERAL (
            SELECT * FROM (
              SELECT id, key, attempts, envelope, body FROM ${schema}.held
              -- A range on all three columns can only be served by the index on them.
              WHERE (key, owner, id) > (b.key, b.owner, 0) AND (key, owner) <= (b.key, b.owner)
                AND id NOT IN (SELECT unnest(${bigints(except)}))
              ORDER BY key, owner, id ${hiddenLimit(statement, ROWS_PER_BLOCKED_KEY)}
            ) oldest LIMIT ${ROWS_PER_BLOCKED_KEY}
          ) h
          ORDER BY id LIMIT ${rows}
        ) sized WHERE before < ${bigint(bytes)} ORDER BY sized.id`;
    });
    return found.map(relayRow);
  }

  /** Lets keys whose held messages are all gone use the outbox again. */
  async unblockEmptyKeys(busyKeys: readonly string[]): Promise<void> {
    await this.sql.rows((statement) => {
      const { schema } = statement;
      return `
        DELETE FROM ${schema}.blocked_keys WHERE ctid = ANY (ARRAY(
          SELECT ctid FROM (${this.dueKeys(statement, busyKeys)}) b
          WHERE (
            SELECT (key, owner) = (b.key, b.owner) FROM ${schema}.held
            WHERE (key, owner) >= (b.key, b.owner) ORDER BY key, owner, id LIMIT 1
          ) IS NOT TRUE))`;
    });
  }

  async remove(source: RelayRow['source'], ids: readonly string[]): Promise<void> {
    await this.sql.rows((statement) => {
      const { schema, text, bigints } = statement;
      return source === 'held'
        ? `DELETE FROM ${schema}.held WHERE id IN (SELECT unnest(${bigints(ids)}))`
        : `DELETE FROM ${schema}.outbox WHERE owner = ${text(this.owner)} AND ${inRangeOf(statement, ids)}`;
    });
  }

  /** Moves messages from the outbox to the held ones, and blocks their keys. */
  async hold(ids: readonly string[]): Promise<void> {
    await this.sql.rows((statement) => {
      const { schema, text, now } = statement;
      return `
        WITH moved AS (
          DELETE FROM ${schema}.outbox WHERE owner = ${text(this.owner)} AND ${inRangeOf(statement, ids)}
          RETURNING id, created_at, owner, coalesce(key, id::text) AS key, envelope, body
        ), blocked AS (
          INSERT INTO ${schema}.blocked_keys (key, owner, retry_at)
          SELECT DISTINCT key, owner, ${now()} FROM moved ON CONFLICT DO NOTHING
        )
        INSERT INTO ${schema}.held (id, created_at, owner, key, envelope, body) SELECT * FROM moved`;
    });
  }

  /** Stores the errors of held messages, and puts off their keys' next try. */
  async recordRefusals(refusals: readonly Refusal[]): Promise<void> {
    const entries = refusals.map(({ id, attempts, error, retryInMs }) => [
      id,
      attempts,
      exactText(error),
      retryInMs,
    ]);
    await this.sql.rows(
      ({ schema, json, now }) => `
        WITH refused AS (
          UPDATE ${schema}.held SET attempts = (entry->>1)::int, error = entry->>2
          FROM json_array_elements(${json(entries)}) entry WHERE id = (entry->>0)::bigint
          RETURNING key, owner, (entry->>3)::int AS pause
        )
        UPDATE ${schema}.blocked_keys b SET retry_at = ${now()} + pause * interval '1 millisecond'
        FROM refused WHERE (b.key, b.owner) = (refused.key, refused.owner)`,
    );
  }

  private dueKeys(statement: Statement, busyKeys: readonly string[]): string {
    const { schema, text, now, json } = statement;
    return `
      SELECT * FROM (
        SELECT ctid, key, owner FROM ${schema}.blocked_keys
        WHERE owner = ${text(this.owner)} AND retry_at <= ${now()}
          AND key NOT IN (SELECT json_array_elements_text(${json(busyKeys)}))
        ORDER BY retry_at ${hiddenLimit(statement, BLOCKED_KEYS_PER_READ)}
      ) due LIMIT ${BLOCKED_KEYS_PER_READ}`;
  }
}
