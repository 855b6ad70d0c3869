import {
  ABSENCE_MS,
  ADOPTION_GAP_MS,
  type Attendance,
  holderOf,
  type LeaseClaim,
  type LeaseStore,
} from '../store/outbox-store.js';
import { type FirstTimes, firstTimes } from './relay.js';
import { fromBase64, millis, REAL_NOW, type SqlClient, type Statement } from './sql-client.js';

/** The database's time, or the test kit's once that has been moved past it. */
const latestNow = ({ now }: Statement): string => `GREATEST(${REAL_NOW}, ${now()})`;

/** Whether another owner's relay may take a lease now. */
function isAdoptable(statement: Statement): string {
  const { interval } = statement;
  const pause = `IF(adopter IS NULL, ${interval(ABSENCE_MS)}, ${interval(ADOPTION_GAP_MS)})`;
  return `(expires_at <= ${REAL_NOW} AND expires_at + ${pause} <= ${latestNow(statement)})`;
}

type AttendanceColumns = FirstTimes &
  Record<'marker' | 'adopter' | 'expires' | 'adoptable' | 'next' | 'leased', string | null> &
  Record<'now' | 'actual', string>;

export class LeaseQueries implements LeaseStore {
  constructor(private readonly sql: SqlClient) {}

  async take(claim: LeaseClaim, leaseMs: number): Promise<boolean> {
    const { owner, adopter } = claim;
    const take = (): Promise<boolean> =>
      this.update(owner, (statement) => {
        const { text, interval } = statement;
        const holder = text(holderOf(claim));
        const isFree = adopter ? isAdoptable(statement) : `expires_at <= ${REAL_NOW}`;
        return [
          `holder = ${holder}, adopter = ${text(adopter?.owner)}, expires_at = ${REAL_NOW} + ${interval(leaseMs)}`,
          `(holder = ${holder} OR ${isFree}) ${adopter ? `AND marker = ${text(adopter.marker)}` : ''}`,
        ];
      });
    return (await take()) || (!adopter && (await this.add(owner, REAL_NOW, null)) && take());
  }

  /** The row stays, since it says since when the owner has had no relay, and which broker it uses. */
  async release(claim: LeaseClaim): Promise<void> {
    await this.update(claim.owner, ({ text }) => [
      `expires_at = LEAST(expires_at, ${REAL_NOW})`,
      `holder = ${text(holderOf(claim))}`,
    ]);
  }

  /** Each statement reads a few index entries of one owner, and finds the next owner. */
  async attendance(): Promise<Attendance[]> {
    const found: Attendance[] = [];
    for (let owner: Buffer | undefined = Buffer.alloc(0); owner;) {
      const row: AttendanceColumns = await this.read(owner);
      if (owner.length > 0) found.push(attendanceOf(owner.toString(), row));
      const following = [row.next, row.leased].flatMap((name) =>
        name === null ? [] : Buffer.from(name, 'base64'),
      );
      owner = following.sort((a, b) => a.compare(b))[0];
    }
    return found;
  }

  async mark(owner: string, marker: string | null, previous: string | null): Promise<boolean> {
    if (await this.add(owner, REAL_NOW, marker)) return true;
    return this.update(owner, ({ text }) => [`marker = ${text(marker)}`, `marker <=> ${text(previous)}`]);
  }

  async shareMarker(owner: string, like: string): Promise<boolean> {
    const row = await this.read(Buffer.from(like));
    if (row.marker === null) return false;
    const marker = fromBase64(row.marker);
    return (
      (await this.add(owner, '0', marker)) ||
      this.update(owner, ({ text }) => [`marker = ${text(marker)}`, 'TRUE'])
    );
  }

  /** Adds a lease that nobody holds, unless the owner has one. */
  private async add(owner: string, expiresAt: string, marker: string | null): Promise<boolean> {
    const added = await this.sql.change(
      ({ table, text }) =>
        `INSERT IGNORE INTO ${table('leases')} (owner, expires_at, marker) VALUES (${text(owner)}, ${expiresAt}, ${text(marker)})`,
    );
    return added > 0;
  }

  private async update(
    owner: string,
    write: (statement: Statement) => [assignments: string, condition: string],
  ): Promise<boolean> {
    const changed = await this.sql.change((statement) => {
      const [assignments, condition] = write(statement);
      return `
        UPDATE ${statement.table('leases')} SET ${assignments}, changes = changes + 1
        WHERE owner = ${statement.text(owner)} AND ${condition}`;
    });
    return changed > 0;
  }

  private read(owner: Buffer): Promise<AttendanceColumns> {
    return this.sql.row((statement) => {
      const { table, bytes, now } = statement;
      const following = (name: string): string =>
        `(SELECT TO_BASE64(MIN(owner)) FROM ${table(name)} WHERE owner > ${bytes(owner)})`;
      return `
        SELECT ${firstTimes(statement, owner.toString())}, ${now()} AS now, ${REAL_NOW} AS actual,
          TO_BASE64(marker) AS marker, TO_BASE64(adopter) AS adopter, expires_at AS expires,
          IF(${isAdoptable(statement)}, expires_at, NULL) AS adoptable, ${following('outbox')} AS next, ${following('leases')} AS leased
        FROM (SELECT 1) one LEFT JOIN ${table('leases')} l ON l.owner = ${bytes(owner)}`;
    });
  }
}

function attendanceOf(owner: string, row: AttendanceColumns): Attendance {
  const timeOf = (column: string | null): number => (column === null ? Infinity : millis(column));
  const [now, expires] = [millis(row.now), millis(row.expires)];
  const due = Math.min(timeOf(row.scheduled), timeOf(row.held));
  const longAgo = Math.max(now, millis(row.actual)) - ABSENCE_MS;
  const isHeld = expires > millis(row.actual);
  const isAttended = isHeld || (row.adopter !== null && expires > longAgo);
  return {
    owner,
    marker: row.marker && fromBase64(row.marker),
    adopter: row.adopter && fromBase64(row.adopter),
    isLed: isHeld && row.adopter === null,
    isAdoptable: row.adoptable !== null,
    messages: row.ready !== null || due <= now ? 'due' : due === Infinity ? 'none' : 'later',
    isOverdue: Math.min(timeOf(row.ready), due) <= longAgo && !isAttended,
  };
}
