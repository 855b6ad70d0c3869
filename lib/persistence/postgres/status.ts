import type { ListedRow, OwnerCounts, ScheduledRow, StatusStore, StuckRow } from '../store/outbox-store.js';
import { parsedOrNull } from '../store/stored-text.js';
import { REQUESTED_AT, SHOWN_ID } from './outbox.js';
import { millis, type SqlClient, type Statement } from './sql-client.js';

const ofOwner = ({ text }: Statement, owner: string | undefined): string =>
  owner === undefined ? 'true' : `owner = ${text(owner)}`;

export class StatusQueries implements StatusStore {
  constructor(private readonly sql: SqlClient) {}

  counts(owner: string | undefined, withScheduled: boolean): Promise<OwnerCounts[]> {
    return this.sql.slow.objects((statement) => {
      const { schema } = statement;
      const owned = ofOwner(statement, owner);
      return `
        SELECT owner, sum(backlog) AS backlog, sum(stuck) AS stuck, sum(scheduled) AS scheduled,
          round(greatest(${millis('clock_timestamp() - min(oldest)')}, 0)) AS "oldestAgeMs", max(leader) AS leader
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
    });
  }

  async stuck(owner: string, limit: number): Promise<StuckRow[]> {
    const rows = await this.sql.slow.objects<StuckRow>(
      ({ schema, text, bigint, now }) => `
        SELECT ${SHOWN_ID} AS id, nullif(key, id::text) AS key, envelope, attempts, error,
          ${millis('created_at')} AS "createdMs", ${millis(`greatest(retry_at, ${now()})`)} AS "dueMs",
          (SELECT count(*) - 1 FROM ${schema}.held h WHERE (h.key, h.owner) = (stuck.key, stuck.owner)) AS waiting
        FROM (
          SELECT * FROM ${schema}.held WHERE owner = ${text(owner)} AND error IS NOT NULL
          ORDER BY id LIMIT ${bigint(limit)}
        ) stuck JOIN ${schema}.blocked_keys USING (key, owner) ORDER BY stuck.id`,
    );
    return rows.map((row) => ({ ...decoded(row), error: parsedOrNull(row.error) ?? '' }));
  }

  async scheduled(owner: string, limit: number): Promise<ScheduledRow[]> {
    const rows = await this.sql.objects<ScheduledRow>(
      ({ schema, text, bigint }) => `
        SELECT ${SHOWN_ID} AS id, key, envelope, schedule_id AS "scheduleId", ${millis('due_at')} AS "dueMs"
        FROM ${schema}.scheduled s WHERE owner = ${text(owner)} ORDER BY due_at, s.id LIMIT ${bigint(limit)}`,
    );
    return rows.map((row) => ({ ...decoded(row), scheduleId: parsedOrNull(row.scheduleId) }));
  }

  retry(owner: string | undefined, id: string): Promise<boolean> {
    return this.sql.hasRows(
      (statement) => `
        UPDATE ${statement.schema}.blocked_keys SET retry_at = ${REQUESTED_AT} WHERE (key, owner) = (
          SELECT key, owner FROM ${statement.schema}.held WHERE ${isNamed(statement, owner, id)} AND error IS NOT NULL)
        RETURNING owner`,
    );
  }

  async discard(owner: string | undefined, id: string): Promise<boolean> {
    const stuck = (statement: Statement): string => `
      WITH gone AS (
        DELETE FROM ${statement.schema}.held WHERE ${isNamed(statement, owner, id)} AND error IS NOT NULL
        RETURNING key, owner
      )
      UPDATE ${statement.schema}.blocked_keys b SET retry_at = least(retry_at, ${statement.now()})
      FROM gone WHERE (b.key, b.owner) = (gone.key, gone.owner) RETURNING b.owner`;
    const scheduled = (statement: Statement): string =>
      `DELETE FROM ${statement.schema}.scheduled WHERE ${isNamed(statement, owner, id)} RETURNING owner`;
    return (await this.sql.hasRows(stuck)) || this.sql.slow.hasRows(scheduled);
  }
}

/** A key is stored as JSON, and an infinite time arrives as a string. */
function decoded<Row extends ListedRow>(row: Row): Row {
  return { ...row, key: parsedOrNull(row.key), dueMs: Number(row.dueMs) };
}

/** Finds the row with an id that an operator gave. The number alone finds whichever message has it now. */
function isNamed(statement: Statement, owner: string | undefined, shownId: string): string {
  const [number = '', checksum] = shownId.split('-');
  const isSame = checksum === undefined ? 'true' : `${SHOWN_ID} = ${statement.text(shownId)}`;
  return `id = ${statement.bigint(number)} AND ${isSame} AND ${ofOwner(statement, owner)}`;
}
