import { dueKeys, hiddenLimit } from './relay-reads.js';
import { identities, idRange, type RowIdentity, SHOWN_ID, STAMP } from './row-identity.js';
import { exactText, type SqlClient } from './sql-client.js';

export interface Refusal extends RowIdentity {
  readonly attempts: number;
  /** `undefined` when the message was not tried, and only waits longer. */
  readonly error: string | undefined;
  readonly retryInMs: number;
}

/** A refusal that is now in the table. `id` is the one that the status shows. */
export interface RecordedRefusal {
  readonly id: string;
  readonly attempts: number;
  readonly error: string;
}

/**
 * The statements with which the relay moves and deletes messages. Each is a transaction of its own, and may safely run
 * twice, after the lease is lost, or on another server than the one that the messages were read from.
 */
export class RelayWrites {
  constructor(
    private readonly sql: Pick<SqlClient, 'rows'>,
    private readonly owner: string,
  ) {}

  /** Moves scheduled messages that are due into the outbox. It skips those that a user is replacing or cancelling. */
  async moveDue(limit: number): Promise<number> {
    const [row] = await this.sql.rows<{ moved: string }>((statement) => {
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
    return Number(row?.moved);
  }

  /**
   * Deletes messages from whichever table has them now. It scans their range of the outbox once. `IS TRUE` keeps the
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

  /**
   * Moves messages from the outbox to the held ones, and blocks their keys. The earlier messages of those keys move
   * too, so that a key's held messages always come before those in the outbox, whatever another relay has read.
   */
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

  /** Stores the errors of held messages, and puts off their keys' next try. It gives those that were tried. */
  async recordRefusals(refusals: readonly Refusal[]): Promise<RecordedRefusal[]> {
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

  /** Lets due keys whose held messages are all gone use the outbox again. */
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
