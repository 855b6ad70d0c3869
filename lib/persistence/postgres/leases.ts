import {
  ABSENCE_MS,
  ADOPTER_MARK,
  ADOPTION_GAP_MS,
  type Attendance,
  holderOf,
  type LeaseClaim,
  type LeaseStore,
} from '../store/outbox-store.js';
import type { SqlClient, Statement } from './sql-client.js';

/**
 * The marker of the row `lease`, if it still counts. A relay of release 0.2 takes the lease without looking at it, and
 * may use another broker.
 */
const MARKER = '(CASE WHEN lease.marked_for = lease.holder THEN lease.marker END)';

/**
 * The owner whose relay holds or last held a lease, if it is not the lease's own. It is part of the holder, and not a
 * column, because a relay of release 0.2 that takes the lease replaces only the holder.
 */
const ADOPTER = `substring(holder FROM '${ADOPTER_MARK}(.*)')`;

/** The database's time, or the test kit's once that has been moved past it. */
const latestNow = ({ now }: Statement): string => `greatest(clock_timestamp(), ${now()})`;

/** Whether another owner's relay may take a lease now. */
function isAdoptable(statement: Statement): string {
  const { interval } = statement;
  const pause = `CASE WHEN ${ADOPTER} IS NULL THEN ${interval(ABSENCE_MS)} ELSE ${interval(ADOPTION_GAP_MS)} END`;
  return `(expires_at <= clock_timestamp() AND expires_at + ${pause} <= ${latestNow(statement)})`;
}

export class LeaseQueries implements LeaseStore {
  constructor(private readonly sql: SqlClient) {}

  take(claim: LeaseClaim, leaseMs: number): Promise<boolean> {
    return this.sql.hasRows((statement) => {
      const { schema, text, interval } = statement;
      const [owner, holder] = [text(claim.owner), text(holderOf(claim))];
      const end = `clock_timestamp() + ${interval(leaseMs)}`;
      return claim.adopter
        ? `
          UPDATE ${schema}.leases AS lease SET holder = ${holder}, marked_for = ${holder}, expires_at = ${end}
          WHERE owner = ${owner} AND ${MARKER} = ${text(claim.adopter.marker)} AND (holder = ${holder} OR ${isAdoptable(statement)})
          RETURNING holder`
        : `
          INSERT INTO ${schema}.leases AS lease (owner, holder, expires_at) VALUES (${owner}, ${holder}, ${end})
          ON CONFLICT (owner) DO UPDATE
          SET holder = excluded.holder, expires_at = excluded.expires_at, marker = ${MARKER}, marked_for = excluded.holder
          WHERE lease.holder = excluded.holder OR lease.expires_at <= clock_timestamp()
          RETURNING holder`;
    });
  }

  /** The row stays, since it says since when the owner has had no relay, and which broker it uses. */
  async release(claim: LeaseClaim): Promise<void> {
    await this.sql.rows(
      ({ schema, text }) => `
        UPDATE ${schema}.leases SET expires_at = least(expires_at, clock_timestamp())
        WHERE owner = ${text(claim.owner)} AND holder = ${text(holderOf(claim))}`,
    );
  }

  /** Reads a few index entries for each owner. */
  attendance(): Promise<Attendance[]> {
    return this.sql.objects((statement) => {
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
        SELECT owner, ${MARKER} AS marker, ${ADOPTER} AS adopter, ${isAdoptable(statement)} IS TRUE AS "isAdoptable",
          (expires_at > clock_timestamp() AND ${ADOPTER} IS NULL) IS TRUE AS "isLed",
          CASE WHEN ready IS NOT NULL OR due <= ${now()} THEN 'due' WHEN due IS NULL THEN 'none' ELSE 'later' END AS messages,
          (least(ready, due) <= ${longAgo} AND
            (expires_at > clock_timestamp() OR ${ADOPTER} IS NOT NULL AND expires_at > ${longAgo}) IS NOT TRUE) IS TRUE AS "isOverdue"
        FROM waiting LEFT JOIN ${schema}.leases AS lease USING (owner) ORDER BY owner`;
    });
  }

  mark(owner: string, marker: string | null, previous: string | null): Promise<boolean> {
    return this.sql.hasRows(
      ({ schema, text }) => `
        INSERT INTO ${schema}.leases AS lease (owner, holder, expires_at, marker, marked_for)
        VALUES (${text(owner)}, '', clock_timestamp(), ${text(marker)}, '')
        ON CONFLICT (owner) DO UPDATE SET marker = excluded.marker, marked_for = lease.holder
        WHERE ${MARKER} IS NOT DISTINCT FROM ${text(previous)}
        RETURNING owner`,
    );
  }

  shareMarker(owner: string, like: string): Promise<boolean> {
    return this.sql.hasRows(
      ({ schema, text }) => `
        INSERT INTO ${schema}.leases AS known (owner, holder, expires_at, marker, marked_for)
        SELECT ${text(owner)}, '', timestamptz 'epoch', marker, '' FROM ${schema}.leases AS lease
        WHERE owner = ${text(like)} AND ${MARKER} IS NOT NULL
        ON CONFLICT (owner) DO UPDATE SET marker = excluded.marker, marked_for = known.holder RETURNING owner`,
    );
  }
}
