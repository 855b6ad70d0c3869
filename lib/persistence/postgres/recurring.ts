import type {
  JobId,
  JobRow,
  RecurringStore,
  ScheduleChange,
  StoredRuns,
  StoredSchedule,
} from '../store/recurring-store.js';
import { exactText, parsedOrNull } from '../store/stored-text.js';
import { millis, type SqlClient, type Statement } from './sql-client.js';

type Columns = Pick<JobRow, 'owner' | 'name' | 'nowMs' | 'realNowMs' | 'isRunning'> &
  Record<'revision' | 'schedule' | 'runs', string | null>;

const columns = ({ now }: Statement): string => `
  owner, name, revision, schedule, runs, (held_until > clock_timestamp()) IS TRUE AS "isRunning",
  floor(${millis(now())}) AS "nowMs", floor(${millis('clock_timestamp()')}) AS "realNowMs"`;

const keyOf = ({ text }: Statement, { owner, name }: JobId): string =>
  `${text(owner)}, ${text(exactText(name))}`;

const jobRow = (row: Columns): JobRow => ({
  ...row,
  name: parsedOrNull(row.name) ?? row.name,
  revision: row.revision ?? undefined,
  schedule: parsedOrNull<StoredSchedule>(row.schedule) ?? undefined,
  runs: parsedOrNull<StoredRuns>(row.runs) ?? {},
});

/** Each method is one statement. */
export class RecurringQueries implements RecurringStore {
  constructor(private readonly sql: SqlClient) {}

  async read(job: JobId): Promise<JobRow> {
    const [row] = await this.sql.objects<Columns>(
      (statement) => `
        SELECT ${columns(statement)} FROM (VALUES (${keyOf(statement, job)})) wanted (owner, name)
        LEFT JOIN ${statement.schema}.recurring_jobs USING (owner, name)`,
    );
    return jobRow(row!);
  }

  async list(owner: string | undefined): Promise<JobRow[]> {
    const rows = await this.sql.objects<Columns>(
      (statement) => `
        SELECT ${columns(statement)} FROM ${statement.schema}.recurring_jobs
        WHERE ${owner === undefined ? 'true' : `owner = ${statement.text(owner)}`} ORDER BY owner, name`,
    );
    return rows.map(jobRow);
  }

  advance(job: JobId, revision: string | undefined, change: ScheduleChange): Promise<boolean> {
    const messages = change.messages.map(({ envelope, body }) => [envelope, body.toString('hex')]);
    return this.sql.hasRows((statement) => {
      const { schema, text, json } = statement;
      return `
        WITH advanced AS (
          INSERT INTO ${schema}.recurring_jobs AS job (owner, name, revision, schedule)
          VALUES (${keyOf(statement, job)}, ${text(change.revision)}, ${text(exactText(change.schedule))})
          ON CONFLICT (owner, name) DO UPDATE SET revision = excluded.revision, schedule = excluded.schedule
          WHERE job.revision IS NOT DISTINCT FROM ${text(revision)}
          RETURNING owner
        ), sent AS (
          INSERT INTO ${schema}.outbox (owner, key, envelope, body)
          SELECT owner, ${text(exactText(change.key))}, message->>0, decode(message->>1, 'hex')
          FROM advanced, json_array_elements(${json(messages)}) WITH ORDINALITY listed (message, place) ORDER BY place
        )
        SELECT owner FROM advanced`;
    });
  }

  async claimRun(job: JobId, holder: string, leaseMs: number): Promise<StoredRuns | undefined> {
    const [row] = await this.sql.rows<{ runs: string | null }>((statement) => {
      const { schema, text, interval } = statement;
      return `
        INSERT INTO ${schema}.recurring_jobs AS job (owner, name, holder, held_until)
        VALUES (${keyOf(statement, job)}, ${text(holder)}, clock_timestamp() + ${interval(leaseMs)})
        ON CONFLICT (owner, name) DO UPDATE SET holder = excluded.holder, held_until = excluded.held_until
        WHERE job.holder = excluded.holder OR (job.held_until > clock_timestamp()) IS NOT TRUE
        RETURNING runs`;
    });
    return row && (parsedOrNull<StoredRuns>(row.runs) ?? {});
  }

  /** A lease that ends loses its holder, so that a renewal which arrives late does not bring it back. */
  async saveRuns(job: JobId, holder: string, leaseMs: number, runs: StoredRuns): Promise<void> {
    await this.sql.urgent.rows((statement) => {
      const { schema, text, interval } = statement;
      const lease =
        leaseMs > 0
          ? `held_until = clock_timestamp() + ${interval(leaseMs)}`
          : 'holder = NULL, held_until = NULL';
      return `
        UPDATE ${schema}.recurring_jobs SET runs = ${text(exactText(runs))}, ${lease}
        WHERE (owner, name) = (${keyOf(statement, job)}) AND holder = ${text(holder)}`;
    });
  }
}
