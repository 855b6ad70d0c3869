import { ABSENCE_MS, ADOPTER, isAdoptable, latestNow, MARKER } from './lease-queries.js';
import type { SqlClient } from './sql-client.js';

/** Whether anybody looks after an owner's messages. */
export interface Attendance {
  readonly owner: string;
  /** The queue that marks its broker, if one is known. */
  readonly marker: string | null;
  /** One of its own relays holds its lease. */
  readonly isLed: boolean;
  /** The owner whose relay holds its lease, or was the last to. */
  readonly adopter: string | null;
  /** Another owner's relay may take its lease now. */
  readonly isAdoptable: boolean;
  /** `'later'` when all of its messages wait for their time or their next try. */
  readonly messages: 'none' | 'later' | 'due';
  /** A message has been due for a minute, and no relay is at work on it. */
  readonly isOverdue: boolean;
}

type AttendanceRow = Record<'owner' | 'messages', string> &
  Record<'marker' | 'adopter' | 'led' | 'adoptable' | 'overdue', string | null>;

/** The statements that look at all the owners of a schema. */
export class OwnerQueries {
  constructor(private readonly sql: Pick<SqlClient, 'rows'>) {}

  /** Every owner that has messages or has had a relay. It reads a few index entries for each, whatever its backlog. */
  async attendance(): Promise<Attendance[]> {
    const rows = await this.sql.rows<AttendanceRow>((statement) => {
      const { schema, now, interval } = statement;
      const following = ['outbox', 'scheduled', 'blocked_keys', 'leases'].map(
        (table) => `(SELECT min(owner) FROM ${schema}.${table} WHERE owner > o.owner)`,
      );
      const first = (table: string, column: string): string =>
        `(SELECT min(${column}) FROM ${schema}.${table} WHERE owner = o.owner)`;
      const longAgo = `${latestNow(statement)} - ${interval(ABSENCE_MS)}`;
      return `
        WITH RECURSIVE owners (owner) AS (
          SELECT ''::text COLLATE "C"
          UNION ALL SELECT least(${following.join(', ')}) FROM owners o WHERE owner IS NOT NULL
        ), waiting AS (
          SELECT owner,
            (SELECT created_at FROM ${schema}.outbox WHERE owner = o.owner AND id = ${first('outbox', 'id')}) AS ready,
            least(${first('scheduled', 'due_at')}, ${first('blocked_keys', 'retry_at')}) AS due
          FROM owners o WHERE owner > '' OFFSET 0
        )
        SELECT owner, ${MARKER} AS marker, ${ADOPTER} AS adopter, ${isAdoptable(statement)}::text AS adoptable,
          (expires_at > clock_timestamp() AND ${ADOPTER} IS NULL)::text AS led,
          CASE WHEN ready IS NOT NULL OR due <= ${now()} THEN 'due' WHEN due IS NULL THEN 'none' ELSE 'later' END AS messages,
          (least(ready, due) <= ${longAgo} AND
            (expires_at > clock_timestamp() OR ${ADOPTER} IS NOT NULL AND expires_at > ${longAgo}) IS NOT TRUE)::text AS overdue
        FROM waiting LEFT JOIN ${schema}.leases AS lease USING (owner) ORDER BY owner`;
    });
    return rows.map(({ owner, marker, adopter, led, adoptable, messages, overdue }) => ({
      owner,
      marker,
      adopter,
      isLed: led === 'true',
      isAdoptable: adoptable === 'true',
      messages: messages as Attendance['messages'],
      isOverdue: overdue === 'true',
    }));
  }

  /** Stores an owner's marker, unless another instance has replaced `previous` first. */
  async mark(owner: string, marker: string | null, previous: string | null): Promise<boolean> {
    const rows = await this.sql.rows(
      ({ schema, text }) => `
        INSERT INTO ${schema}.leases AS lease (owner, holder, expires_at, marker, marked_for)
        VALUES (${text(owner)}, '', clock_timestamp(), ${text(marker ?? undefined)}, '')
        ON CONFLICT (owner) DO UPDATE SET marker = excluded.marker, marked_for = lease.holder
        WHERE ${MARKER} IS NOT DISTINCT FROM ${text(previous ?? undefined)}
        RETURNING owner`,
    );
    return rows.length > 0;
  }
}
