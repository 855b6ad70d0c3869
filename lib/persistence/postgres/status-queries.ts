import { MARKER } from './lease-queries.js';
import { REQUESTED_AT } from './relay-reads.js';
import { hasShownId, SHOWN_ID } from './row-identity.js';
import { millis, type SqlClient, type Statement } from './sql-client.js';

export interface CountsRow {
  readonly owner: string;
  readonly backlog: string;
  readonly age: string;
  readonly stuck: string;
  readonly scheduled: string;
  readonly leader: string | null;
}

export interface ListedRow {
  readonly id: string;
  readonly key: string | null;
  readonly envelope: string;
  /** When the next try, or the scheduled time, is due. */
  readonly due: string;
}

export interface StuckRow extends ListedRow {
  readonly attempts: string;
  readonly error: string;
  readonly waiting: string;
  readonly created: string;
}

export interface ScheduledRow extends ListedRow {
  readonly name: string | null;
}

const ofOwner = ({ text }: Statement, owner: string | undefined): string =>
  owner === undefined ? 'true' : `owner = ${text(owner)}`;

/**
 * What an operator reads and does. Where `owner` is `undefined`, a statement covers all owners. Every column is text,
 * which no type parser of the app changes.
 */
export class StatusQueries {
  constructor(private readonly sql: SqlClient) {}

  /** One row for each owner that has messages or a relay. */
  counts(owner: string | undefined, withScheduled: boolean): Promise<CountsRow[]> {
    return this.sql.rows(
      (statement) => {
        const { schema } = statement;
        const owned = ofOwner(statement, owner);
        return `
        SELECT owner, sum(backlog)::text AS backlog, sum(stuck)::text AS stuck, sum(scheduled)::text AS scheduled,
          greatest(${millis('clock_timestamp() - min(oldest)')}, 0)::text AS age, max(leader) AS leader
        FROM (
          SELECT owner, count(*) AS backlog, min(created_at) AS oldest, 0 AS stuck, 0 AS scheduled, NULL::text AS leader
          FROM ${schema}.outbox WHERE ${owned} GROUP BY owner
          UNION ALL SELECT owner, count(*), min(created_at), count(error), 0, NULL
          FROM ${schema}.held WHERE ${owned} GROUP BY owner
          UNION ALL SELECT owner, 0, NULL, 0, count(*), NULL
          FROM ${schema}.scheduled WHERE ${owned} AND ${withScheduled} GROUP BY owner
          UNION ALL SELECT owner, 0, NULL, 0, 0, holder
          FROM ${schema}.leases WHERE ${owned} AND expires_at > clock_timestamp()
        ) parts GROUP BY owner ORDER BY owner`;
      },
      undefined,
      { isSlow: true },
    );
  }

  stuck(owner: string, limit: number): Promise<StuckRow[]> {
    return this.sql.rows(
      ({ schema, text, bigint, now }) => `
        SELECT ${SHOWN_ID} AS id, nullif(key, id::text) AS key, envelope, attempts::text, error,
          ${millis('created_at')}::text AS created, ${millis(`greatest(retry_at, ${now()})`)}::text AS due,
          (SELECT count(*) - 1 FROM ${schema}.held h WHERE (h.key, h.owner) = (stuck.key, stuck.owner))::text AS waiting
        FROM (
          SELECT * FROM ${schema}.held WHERE owner = ${text(owner)} AND error IS NOT NULL
          ORDER BY id LIMIT ${bigint(limit)}
        ) stuck JOIN ${schema}.blocked_keys USING (key, owner) ORDER BY stuck.id`,
      undefined,
      { isSlow: true },
    );
  }

  scheduled(owner: string, limit: number): Promise<ScheduledRow[]> {
    return this.sql.rows(
      ({ schema, text, bigint }) => `
        SELECT ${SHOWN_ID} AS id, key, envelope, schedule_id AS name, ${millis('due_at')}::text AS due
        FROM ${schema}.scheduled s WHERE owner = ${text(owner)} ORDER BY due_at, s.id LIMIT ${bigint(limit)}`,
    );
  }

  /** Makes a stuck message's next try due now. */
  async retry(owner: string | undefined, id: string): Promise<boolean> {
    const rows = await this.sql.rows((statement) => {
      const { schema } = statement;
      return `
        UPDATE ${schema}.blocked_keys SET retry_at = ${REQUESTED_AT} WHERE (key, owner) = (
          SELECT key, owner FROM ${schema}.held
          WHERE ${hasShownId(statement, id)} AND error IS NOT NULL AND ${ofOwner(statement, owner)})
        RETURNING owner`;
    });
    return rows.length > 0;
  }

  /** Deletes a stuck message, and lets those behind it go. */
  async discardStuck(owner: string | undefined, id: string): Promise<boolean> {
    const rows = await this.sql.rows((statement) => {
      const { schema, now } = statement;
      return `
        WITH gone AS (
          DELETE FROM ${schema}.held WHERE ${hasShownId(statement, id)} AND error IS NOT NULL AND ${ofOwner(statement, owner)}
          RETURNING key, owner
        )
        UPDATE ${schema}.blocked_keys b SET retry_at = least(retry_at, ${now()})
        FROM gone WHERE (b.key, b.owner) = (gone.key, gone.owner) RETURNING b.owner`;
    });
    return rows.length > 0;
  }

  async discardScheduled(owner: string | undefined, id: string): Promise<boolean> {
    const rows = await this.sql.rows(
      (statement) => `
        DELETE FROM ${statement.schema}.scheduled WHERE ${hasShownId(statement, id)} AND ${ofOwner(statement, owner)}
        RETURNING owner`,
      undefined,
      { isSlow: true },
    );
    return rows.length > 0;
  }

  /** Records that `owner` uses the broker of `like`. Gives `false` when that one's is not known. */
  async shareBroker(owner: string, like: string): Promise<boolean> {
    const rows = await this.sql.rows(
      ({ schema, text }) => `
        INSERT INTO ${schema}.leases AS known (owner, holder, expires_at, marker, marked_for)
        SELECT ${text(owner)}, '', timestamptz 'epoch', marker, '' FROM ${schema}.leases AS lease
        WHERE owner = ${text(like)} AND ${MARKER} IS NOT NULL
        ON CONFLICT (owner) DO UPDATE SET marker = excluded.marker, marked_for = known.holder RETURNING owner`,
    );
    return rows.length > 0;
  }
}
