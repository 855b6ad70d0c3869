import type { SagaId } from '../store/saga-row.js';
import type { Page, PagedSaga, SagaAbort, SagaName } from '../store/status-store.js';
import { exactText } from '../store/stored-text.js';
import type { SagaRecord } from '../views.js';
import { deleteAt, scheduledAddress, withinBytes } from './message-rows.js';
import { digestOf, readSagaRow, SAGA_COLUMNS, type SagaColumns } from './sagas.js';
import { fromBase64, fromJson, ofOwner, type SqlClient, type Statement } from './sql-client.js';

// An operator's reads and writes of sagas. `StatusStore` says what each does.

export async function sagaNames(sql: SqlClient, owner: string | undefined): Promise<SagaName[]> {
  const rows = await sql.slow.rows<SagaName>(
    (statement) => `
      SELECT TO_BASE64(owner) AS owner, TO_BASE64(name) AS name FROM (
        SELECT DISTINCT owner, name FROM ${statement.table('sagas')} WHERE ${ofOwner(statement, owner)}
      ) kinds ORDER BY kinds.owner, kinds.name`,
  );
  return rows.map((row) => ({ owner: fromBase64(row.owner), name: fromJson(row.name) ?? '' }));
}

export async function sagaPage(
  sql: SqlClient,
  { owner, name }: SagaName,
  status: SagaRecord['status'],
  { after, rows, bytes = Infinity }: Page,
): Promise<PagedSaga[]> {
  const [time, filter, direction, beyond] =
    status === 'running'
      ? ['started_at', 'IS NULL', 'ASC', '>']
      : ['completed_at', 'IS NOT NULL', 'DESC', '<'];
  const rest = ({ bigint, bytes: binary }: Statement): string => {
    if (!after) return 'TRUE';
    const [order, [started = '0', digest = '']] = [bigint(after[0]), after[1].split('-')];
    return `${time} ${beyond}= ${order}
      AND (${time}, started_at, digest) ${beyond} (${order}, ${bigint(started)}, ${binary(Buffer.from(digest, 'hex'))})`;
  };
  const select = (statement: Statement, columns: string, limit: number): string => `
    SELECT ${columns} FROM ${statement.table('sagas')} s FORCE INDEX (by_kind)
    WHERE owner = ${statement.text(owner)} AND name = ${statement.text(exactText(name))} AND completed_at ${filter} AND ${rest(statement)}
    ORDER BY ${[...new Set([time, 'started_at', 'digest'])].map((column) => `${column} ${direction}`).join(', ')} LIMIT ${limit}`;
  const sizes = await sql.slow.rows<{ size: string }>((statement) =>
    select(statement, 'LENGTH(s.state) AS size', rows),
  );
  const found = await sql.slow.rows<SagaColumns & { tie: string }>((statement) =>
    select(statement, `${SAGA_COLUMNS}, HEX(digest) AS tie`, withinBytes(sizes, bytes).length),
  );
  return found.map((row) => ({
    ...readSagaRow(row),
    cursor: [row.completed ?? row.started, `${row.started}-${row.tie}`],
  }));
}

/** Should the second statement fail, the timeouts' messages are sent, and find that they are no longer set. */
export async function abortSaga(
  sql: SqlClient,
  owner: string,
  id: SagaId,
  { updatedMs, endedBy, scheduleIds }: SagaAbort,
): Promise<boolean> {
  const aborted = await sql.change((statement) => {
    const { table, text, bigint, now } = statement;
    return `
      UPDATE ${table('sagas')}
      SET updated_at = ${now()}, completed_at = ${now()}, ended_by = ${text(exactText(endedBy))}, timeouts = ${text('[]')}
      WHERE digest = ${digestOf(statement, owner, id)} AND completed_at IS NULL AND updated_at = ${bigint(Math.round(updatedMs * 1000))}`;
  });
  if (aborted > 0 && scheduleIds.length > 0) await deleteAt(sql, owner, scheduleIds.map(scheduledAddress));
  return aborted > 0;
}
