import type { SagaId } from '../store/saga-row.js';
import type {
  ListedRow,
  MessageState,
  OwnerCounts,
  Page,
  PagedSaga,
  SagaAbort,
  SagaName,
  StatusStore,
} from '../store/status-store.js';
import { exactText, parsedOrNull } from '../store/stored-text.js';
import type { SagaRecord } from '../views.js';
import { REQUESTED_AT, SHOWN_ID } from './outbox.js';
import { readSagaRow, SAGA_COLUMNS, type SagaColumns } from './sagas.js';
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

  async messages(owner: string, state: MessageState, page: Page, id?: string): Promise<ListedRow[]> {
    const [order, by] = state === 'scheduled' ? ['due_at', 'due_at, id'] : ["''::text", 'id'];
    const rows = await this.sql.slow.objects<MessageColumns>((statement) => {
      const { schema, text, bigint, now } = statement;
      const chosen = id === undefined ? ofOwner(statement, owner) : isNamed(statement, owner, id);
      const [time = '-infinity', number = '0'] = page.after ?? [];
      const rest =
        state === 'scheduled'
          ? `(${by}) > (${text(time)}::timestamptz, ${bigint(number)})`
          : `id > ${bigint(number)}`;
      const first = (table: string, filter: string, columns: string): string => `(
        SELECT id, key, envelope, body, ${columns} FROM ${schema}.${table} m
        WHERE ${chosen} AND ${filter} AND ${rest} ORDER BY ${by} LIMIT ${bigint(page.rows)})`;
      const waiting = `created_at, NULL::timestamptz AS due_at, NULL::text AS schedule_id, ${NOT_STUCK}`;
      const sources = {
        waiting: () =>
          `${first('outbox', 'true', waiting)} UNION ALL ${first('held', 'error IS NULL', waiting)}`,
        stuck: () =>
          first(
            'held',
            'error IS NOT NULL',
            `created_at, NULL::text AS schedule_id, attempts, error,
            (SELECT count(*) - 1 FROM ${schema}.held h WHERE (h.key, h.owner) = (m.key, m.owner)) AS waiting,
            (SELECT greatest(retry_at, ${now()}) FROM ${schema}.blocked_keys b WHERE (b.key, b.owner) = (m.key, m.owner)) AS due_at`,
          ),
        scheduled: () =>
          first('scheduled', 'true', `NULL::timestamptz AS created_at, due_at, schedule_id, ${NOT_STUCK}`),
      };
      return `
        SELECT ${SHOWN_ID} AS shown, ${order} AS "order", id::text AS tie, nullif(key, id::text) AS key, envelope,
          ${page.bytes === undefined ? "''::text" : "encode(body, 'hex')"} AS body, attempts, error, waiting,
          ${millis('created_at')} AS "createdMs", ${millis('due_at')} AS "dueMs", schedule_id AS "scheduleId"
        FROM ${withinPage(statement, sources[state](), by, 'body', page)}`;
    });
    return rows.map(listedRow);
  }

  retry(owner: string | undefined, id: string): Promise<boolean> {
    return this.sql.hasRows(
      (statement) => `
        UPDATE ${statement.schema}.blocked_keys SET retry_at = ${REQUESTED_AT} WHERE (key, owner) = (
          SELECT key, owner FROM ${statement.schema}.held WHERE ${isNamed(statement, owner, id)} AND error IS NOT NULL)
        RETURNING owner`,
    );
  }

  discard(owner: string | undefined, id: string): Promise<boolean> {
    return this.sql.hasRows(
      (statement) => `
        WITH gone AS (
          DELETE FROM ${statement.schema}.held WHERE ${isNamed(statement, owner, id)} AND error IS NOT NULL
          RETURNING key, owner
        )
        UPDATE ${statement.schema}.blocked_keys b SET retry_at = least(retry_at, ${statement.now()})
        FROM gone WHERE (b.key, b.owner) = (gone.key, gone.owner) RETURNING b.owner`,
    );
  }

  cancel(owner: string | undefined, id: string): Promise<boolean> {
    return this.sql.slow.hasRows(
      (statement) =>
        `
        DELETE FROM ${statement.schema}.scheduled WHERE ctid = (
          -- No index has the id, so the search starts with the earliest messages, and stops at the first that has it.
          SELECT ctid FROM ${statement.schema}.scheduled WHERE ${isNamed(statement, owner, id)} ORDER BY owner, due_at LIMIT 1)
        RETURNING owner`,
    );
  }

  async sagaNames(owner: string | undefined): Promise<SagaName[]> {
    const rows = await this.sql.slow.rows<SagaName>(
      (statement) => `
        SELECT DISTINCT owner, name FROM ${statement.schema}.sagas WHERE ${ofOwner(statement, owner)} ORDER BY owner, name`,
    );
    return rows.map((row) => ({ owner: row.owner, name: JSON.parse(row.name) as string }));
  }

  async sagas({ owner, name }: SagaName, status: SagaRecord['status'], page: Page): Promise<PagedSaga[]> {
    const [time, filter, direction, beyond] =
      status === 'running'
        ? ['started_at', 'IS NULL', 'ASC', '>']
        : ['completed_at', 'IS NOT NULL', 'DESC', '<'];
    const by = `${time} ${direction}, key ${direction}`;
    const rows = await this.sql.slow.objects<SagaColumns & { order: string }>((statement) => {
      const { schema, text, bigint } = statement;
      const rest =
        page.after &&
        `AND (${time}, key) ${beyond} (${text(page.after[0])}::timestamptz, ${text(page.after[1])})`;
      const source = `
        SELECT * FROM ${schema}.sagas
        WHERE owner = ${text(owner)} AND name = ${text(exactText(name))} AND completed_at ${filter} ${rest ?? ''}
        ORDER BY ${by} LIMIT ${bigint(page.rows)}`;
      return `SELECT ${SAGA_COLUMNS}, ${time} AS "order" FROM ${withinPage(statement, source, by, 'state', page)}`;
    });
    return rows.map((row) => ({ ...readSagaRow(row), cursor: [row.order, row.key] }));
  }

  abortSaga(
    owner: string,
    { name, key }: SagaId,
    { updatedMs, endedBy, scheduleIds }: SagaAbort,
  ): Promise<boolean> {
    return this.sql.hasRows(({ schema, text, json, now }) => {
      const stamp = `greatest(${now()}, started_at)`;
      return `
        WITH aborted AS (
          UPDATE ${schema}.sagas SET updated_at = ${stamp}, stamped_at = ${stamp}, completed_at = ${stamp},
            version = CASE WHEN stamped_at < started_at THEN 1 ELSE version END,
            ended_by = ${text(exactText(endedBy))}, timeouts = '{}', due_times = '{}'
          WHERE key = ${text(exactText(key))} AND name = ${text(exactText(name))} AND owner = ${text(owner)}
            AND completed_at IS NULL AND abs(${millis('updated_at')} - ${text(String(updatedMs))}::float8) < 0.01
          RETURNING owner
        ), cancelled AS (
          DELETE FROM ${schema}.scheduled WHERE owner = (SELECT owner FROM aborted) AND schedule_id IS NOT NULL
            AND schedule_id = ANY (ARRAY(SELECT json_array_elements_text(${json(scheduleIds.map(exactText))})))
        )
        SELECT owner FROM aborted`;
    });
  }
}

const NOT_STUCK = '0 AS attempts, NULL::text AS error, 0 AS waiting';

/** The end of a query that gives the first rows of `source` which fit a page. `column` is the one whose size counts. */
function withinPage(
  { bigint }: Statement,
  source: string,
  by: string,
  column: string,
  { rows, bytes }: Page,
): string {
  const size = `octet_length(${column})`;
  return `(
      SELECT *, sum(${size}) OVER (ORDER BY ${by} ROWS UNBOUNDED PRECEDING) - ${size} AS before
      FROM (${source}) chosen ORDER BY ${by} LIMIT ${bigint(rows)}
    ) sized WHERE ${bytes === undefined ? 'true' : `before < ${bigint(bytes)}`} ORDER BY ${by}`;
}

type MessageColumns = Omit<ListedRow, 'id' | 'cursor' | 'body'> &
  Record<'shown' | 'order' | 'tie' | 'body', string>;

/** Texts are stored as JSON, and an infinite time arrives as a string. */
const listedRow = ({ shown, order, tie, ...row }: MessageColumns): ListedRow => ({
  ...row,
  id: shown,
  cursor: [order, tie],
  key: parsedOrNull(row.key),
  body: Buffer.from(row.body, 'hex'),
  dueMs: row.dueMs === null ? null : Number(row.dueMs),
  scheduleId: parsedOrNull(row.scheduleId),
  error: row.error === null ? null : (parsedOrNull(row.error) ?? ''),
});

/** Finds the row with an id that an operator gave. The number alone finds whichever message has it now. */
function isNamed(statement: Statement, owner: string | undefined, shownId: string): string {
  const [number = '', checksum] = shownId.split('-');
  const isSame = checksum === undefined ? 'true' : `${SHOWN_ID} = ${statement.text(shownId)}`;
  return `id = ${statement.bigint(number)} AND ${isSame} AND ${ofOwner(statement, owner)}`;
}
