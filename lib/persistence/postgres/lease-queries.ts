import type { SqlClient, Statement } from './sql-client.js';

/** An owner's messages are adopted, or reported, when it has had no relay for this long. */
export const ABSENCE_MS = 60_000;

/** Between two adoptions the lease is free for this long, in which a relay on standby asks several times. */
export const ADOPTION_GAP_MS = 2000;

/** A migration. A column without a default rewrites nothing, and needs no new grant. */
export const brokerMarkerColumn = (schema: string): string => `
ALTER TABLE ${schema}.leases
  -- The name of a queue that exists only in the virtual host to which the owner's messages belong.
  ADD COLUMN marker text,
  -- The holder for which the marker was written or kept.
  ADD COLUMN marked_for text;`;

/**
 * The marker of the row `lease`, if it still counts. A relay of release 0.2 takes the lease without looking at it, and
 * may use another broker.
 */
export const MARKER = '(CASE WHEN lease.marked_for = lease.holder THEN lease.marker END)';

/** The relay of `owner` sends another owner's messages, having found that one's `marker` on its own broker. */
export interface Adopter {
  readonly owner: string;
  readonly marker: string;
}

/**
 * An adopter adds this and its own owner to its name as a holder. It is part of the holder, and not a column, because
 * a relay of release 0.2 that takes the lease replaces only the holder.
 */
const ADOPTER_MARK = ' of ';

/** The owner whose relay holds or last held a lease, if it is not the lease's own. */
export const ADOPTER = `substring(holder FROM '${ADOPTER_MARK}(.*)')`;

/** The database's time, or the test kit's once that has been moved past it. */
export const latestNow = ({ now }: Statement): string => `greatest(clock_timestamp(), ${now()})`;

/** Whether another owner's relay may take a lease now. */
export function isAdoptable(statement: Statement): string {
  const { interval } = statement;
  const pause = `CASE WHEN ${ADOPTER} IS NULL THEN ${interval(ABSENCE_MS)} ELSE ${interval(ADOPTION_GAP_MS)} END`;
  return `(expires_at <= clock_timestamp() AND expires_at + ${pause} <= ${latestNow(statement)})`;
}

/** The statements of one instance's claim to one owner's lease. */
export class LeaseQueries {
  private readonly holder: string;

  constructor(
    private readonly sql: Pick<SqlClient, 'rows'>,
    private readonly owner: string,
    instance: string,
    private readonly adopter?: Adopter,
  ) {
    this.holder = adopter ? instance + ADOPTER_MARK + adopter.owner : instance;
  }

  /** Takes or renews the lease. Gives `false` while it is not this holder's to take. */
  async take(leaseMs: number): Promise<boolean> {
    const rows = await this.sql.rows((statement) => {
      const { schema, text, interval } = statement;
      const [owner, holder, end] = [
        text(this.owner),
        text(this.holder),
        `clock_timestamp() + ${interval(leaseMs)}`,
      ];
      return this.adopter
        ? `
          UPDATE ${schema}.leases AS lease SET holder = ${holder}, marked_for = ${holder}, expires_at = ${end}
          WHERE owner = ${owner} AND ${MARKER} = ${text(this.adopter.marker)} AND (holder = ${holder} OR ${isAdoptable(statement)})
          RETURNING holder`
        : `
          INSERT INTO ${schema}.leases AS lease (owner, holder, expires_at) VALUES (${owner}, ${holder}, ${end})
          ON CONFLICT (owner) DO UPDATE
          SET holder = excluded.holder, expires_at = excluded.expires_at, marker = ${MARKER}, marked_for = excluded.holder
          WHERE lease.holder = excluded.holder OR lease.expires_at <= clock_timestamp()
          RETURNING holder`;
    });
    return rows.length > 0;
  }

  /** The row stays, since it says since when the owner has had no relay, and which broker it uses. */
  async release(): Promise<void> {
    await this.sql.rows(
      ({ schema, text }) => `
        UPDATE ${schema}.leases SET expires_at = least(expires_at, clock_timestamp())
        WHERE owner = ${text(this.owner)} AND holder = ${text(this.holder)}`,
    );
  }
}
