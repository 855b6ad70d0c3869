import type { ListedRow, OwnerCounts, ScheduledRow, StatusStore, StuckRow } from '../store/outbox-store.js';
import { parsedOrNull } from '../store/stored-text.js';
import { REQUESTED_AT, SHOWN_ID } from './relay.js';
import { millis, type SqlClient, type Statement } from './sql-client.js';

const ofOwner = ({ text }: Statement, owner: string | undefined): string =>
  owner === undefined ? 'true' : `owner = ${text(owner)}`;

/** The columns of a result, which are all text. */
type Columns<Always extends string, Nullable extends string> = Record<Always, string> &
  Record<Nullable, string | null>;
type ListedColumn = 'id' | 'envelope' | 'due';

export class StatusQueries implements StatusStore {
  constructor(private readonly sql: SqlClient) {}

  async counts(owner: string | undefined, withScheduled: boolean): Promise<OwnerCounts[]> {
    const rows = await this.sql.rows<Columns<'owner' | 'backlog' | 'age' | 'stuck' | 'scheduled', 'leader'>>(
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
    return rows.map((row) => ({
      owner: row.owner,
      backlog: Number(row.backlog),
      oldestAgeMs: Math.round(Number(row.age)),
      stuck: Number(row.stuck),
      scheduled: Number(row.scheduled),
      leader: row.leader,
    }));
  }

  async stuck(owner: string, limit: number): Promise<StuckRow[]> {
    const rows = await this.sql.rows<
      Columns<ListedColumn | 'attempts' | 'error' | 'waiting' | 'created', 'key'>
    >(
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
    return rows.map((row) => ({
      ...listedRow(row),
      attempts: Number(row.attempts),
      error: parsedOrNull(row.error) ?? '',
      waiting: Number(row.waiting),
      createdMs: Number(row.created),
    }));
  }

  async scheduled(owner: string, limit: number): Promise<ScheduledRow[]> {
    const rows = await this.sql.rows<Columns<ListedColumn, 'key' | 'name'>>(
      ({ schema, text, bigint }) => `
        SELECT ${SHOWN_ID} AS id, key, envelope, schedule_id AS name, ${millis('due_at')}::text AS due
        FROM ${schema}.scheduled s WHERE owner = ${text(owner)} ORDER BY due_at, s.id LIMIT ${bigint(limit)}`,
    );
    return rows.map((row) => ({ ...listedRow(row), scheduleId: parsedOrNull(row.name) }));
  }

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

  async discard(owner: string | undefined, id: string): Promise<boolean> {
    return (await this.discardStuck(owner, id)) || this.discardScheduled(owner, id);
  }

  private async discardStuck(owner: string | undefined, id: string): Promise<boolean> {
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

  private async discardScheduled(owner: string | undefined, id: string): Promise<boolean> {
    const rows = await this.sql.rows(
      (statement) => `
        DELETE FROM ${statement.schema}.scheduled WHERE ${hasShownId(statement, id)} AND ${ofOwner(statement, owner)}
        RETURNING owner`,
      undefined,
      { isSlow: true },
    );
    return rows.length > 0;
  }
}

function listedRow({ id, key, envelope, due }: Columns<ListedColumn, 'key'>): ListedRow {
  return { id, key: parsedOrNull(key), envelope, dueMs: Number(due) };
}

/** Finds the row with an id that an operator gave. The number alone finds whichever message has it now. */
function hasShownId({ bigint, text }: Statement, shownId: string): string {
  const [number = '', checksum] = shownId.split('-');
  return `id = ${bigint(number)}${checksum === undefined ? '' : ` AND ${SHOWN_ID} = ${text(shownId)}`}`;
}
