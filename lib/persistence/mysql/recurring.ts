import type {
  JobId,
  JobRow,
  RecurringStore,
  ScheduleChange,
  StoredRuns,
  StoredSchedule,
} from '../store/recurring-store.js';
import { exactOrNone, exactText } from '../store/stored-text.js';
import { type Address, deleteAt, hashesOf, type MessageIds, READY, rowsAt, STAGED } from './message-rows.js';
import { insertInto } from './outbox.js';
import {
  chunksOf,
  fromBase64,
  fromJson,
  millis,
  ofOwner,
  randomNumber,
  REAL_NOW,
  type SqlClient,
  type Statement,
} from './sql-client.js';

const MESSAGES_PER_STATEMENT = 500;

type Columns = Record<'now' | 'actual', string> &
  Record<'revision' | 'schedule' | 'runs' | 'held', string | null>;

const columns = ({ now }: Statement): string => `
  TO_BASE64(revision) AS revision, TO_BASE64(schedule) AS schedule, TO_BASE64(runs) AS runs, held_until AS held,
  ${now()} AS now, ${REAL_NOW} AS actual`;

const jobRow = ({ owner, name }: JobId, row: Columns): JobRow => ({
  owner,
  name,
  nowMs: Math.floor(millis(row.now)),
  realNowMs: Math.floor(millis(row.actual)),
  revision: fromJson(row.revision) ?? undefined,
  schedule: fromJson<StoredSchedule>(row.schedule) ?? undefined,
  runs: fromJson<StoredRuns>(row.runs) ?? {},
  isRunning: Number(row.held) > Number(row.actual),
});

/** For the table as `j`. */
const isJob = ({ text }: Statement, { owner, name }: JobId): string =>
  `j.owner = ${text(owner)} AND j.name = ${text(exactText(name))}`;

export class RecurringQueries implements RecurringStore {
  constructor(
    private readonly sql: SqlClient,
    private readonly ids: MessageIds,
  ) {}

  async read(job: JobId): Promise<JobRow> {
    const row = await this.sql.row<Columns>(
      (statement) => `
        SELECT ${columns(statement)} FROM (SELECT 1) one LEFT JOIN ${statement.table('recurring_jobs')} j ON ${isJob(statement, job)}`,
    );
    return jobRow(job, row);
  }

  async list(owner: string | undefined): Promise<JobRow[]> {
    const rows = await this.sql.rows<Columns & JobId>(
      (statement) => `
        SELECT TO_BASE64(owner) AS owner, TO_BASE64(name) AS name, ${columns(statement)}
        FROM ${statement.table('recurring_jobs')} j WHERE ${ofOwner(statement, owner)} ORDER BY j.owner, j.name`,
    );
    return rows.map((row) =>
      jobRow({ owner: fromBase64(row.owner), name: fromJson(row.name) ?? fromBase64(row.name) }, row),
    );
  }

  /** No statement can both update and insert, so the messages are staged first, and the update moves them into the outbox. */
  async advance(job: JobId, revision: string | undefined, change: ScheduleChange): Promise<boolean> {
    const { sql } = this;
    const update = async (joined: (statement: Statement) => string, more: string): Promise<boolean> => {
      const changed = await sql.change((statement) => {
        const { table, text } = statement;
        return `
          UPDATE ${joined(statement)} ${table('recurring_jobs')} j
          SET j.revision = ${text(exactText(change.revision))}, j.schedule = ${text(exactText(change.schedule))} ${more}
          WHERE ${isJob(statement, job)} AND j.revision <=> ${text(exactOrNone(revision))}`;
      });
      return changed > 0;
    };
    if (revision === undefined) await this.add(job);
    if (change.messages.length === 0) return update(() => '', '');
    const [[keyHash], [stamp]] = [hashesOf(job.owner, change.key), hashesOf(job.name)];
    const start = randomNumber(sql.clock);
    const staged = change.messages.map((message, index) => ({
      ...message,
      place: STAGED,
      id: start + index,
      stamp,
      keyHash,
      key: change.key,
      scheduleId: revision,
    }));
    for (const chunk of chunksOf(staged, MESSAGES_PER_STATEMENT))
      await sql.change((statement) => insertInto(statement, job.owner, chunk));
    const first = await this.ids.behind(sql, job.owner, [READY, keyHash], staged.length);
    // The server changes the first table of a join at once, and may then test the revision again for the next message.
    const isAdvanced = await update(
      (statement) =>
        `${rowsAt(statement, job.owner, staged, { new_id: (_, index) => first + index })} STRAIGHT_JOIN`,
      `, o.place = ${READY}, o.id = n.new_id, o.schedule_id = NULL`,
    );
    await this.deleteStale(job, stamp);
    return isAdvanced;
  }

  async claimRun(job: JobId, holder: string, leaseMs: number): Promise<StoredRuns | undefined> {
    await this.add(job);
    const claimed = await this.sql.change((statement) => {
      const { table, text, interval } = statement;
      return `
        UPDATE ${table('recurring_jobs')} j
        SET holder = ${text(holder)}, held_until = ${REAL_NOW} + ${interval(leaseMs)}, claims = claims + 1
        WHERE ${isJob(statement, job)} AND (holder = ${text(holder)} OR held_until <= ${REAL_NOW})`;
    });
    return claimed > 0 ? (await this.read(job)).runs : undefined;
  }

  /** A lease that ends loses its holder, so that a renewal which arrives late does not bring it back. */
  async saveRuns(job: JobId, holder: string, leaseMs: number, runs: StoredRuns): Promise<void> {
    await this.sql.urgent.change((statement) => {
      const { table, text, interval } = statement;
      const lease =
        leaseMs > 0 ? `held_until = ${REAL_NOW} + ${interval(leaseMs)}` : 'holder = NULL, held_until = 0';
      return `
        UPDATE ${table('recurring_jobs')} j SET runs = ${text(exactText(runs))}, ${lease}
        WHERE ${isJob(statement, job)} AND holder = ${text(holder)}`;
    });
  }

  private async add({ owner, name }: JobId): Promise<void> {
    await this.sql.change(
      ({ table, text }) =>
        `INSERT IGNORE INTO ${table('recurring_jobs')} (owner, name) VALUES (${text(owner)}, ${text(exactText(name))})`,
    );
  }

  /** Deletes the messages that were staged for a revision which has passed, by this instance or by one that has died. */
  private async deleteStale(job: JobId, stamp: number): Promise<void> {
    const stale = await this.sql.rows<Address>((statement) => {
      const { table, bigint } = statement;
      return `
        SELECT place, id, stamp FROM ${table('recurring_jobs')} j JOIN ${table('outbox')} o FORCE INDEX (PRIMARY) ON o.owner = j.owner
        WHERE ${isJob(statement, job)} AND place = ${STAGED} AND stamp = ${bigint(stamp)} AND NOT (schedule_id <=> revision)`;
    });
    if (stale.length > 0) await deleteAt(this.sql, job.owner, stale);
  }
}
