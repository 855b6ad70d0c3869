import type { SagaId } from '../store/saga-row.js';
import type {
  Cursor,
  ListedRow,
  MessageState,
  OwnerCounts,
  Page,
  PagedSaga,
  SagaAbort,
  SagaName,
  StatusStore,
} from '../store/status-store.js';
import type { SagaRecord } from '../views.js';
import {
  type Address,
  contentsAt,
  IS_HELD,
  NEVER,
  READY,
  REQUESTED_AT,
  rowsAt,
  SCHEDULED,
  SHOWN_ID,
  withinBytes,
} from './message-rows.js';
import { abortSaga, sagaNames, sagaPage } from './saga-status.js';
import {
  fromBase64,
  fromJson,
  millis,
  ofOwner,
  REAL_NOW,
  type SqlClient,
  type Statement,
} from './sql-client.js';

const IS_STUCK = `${IS_HELD} AND error IS NOT NULL`;
const IS_SCHEDULED = `place = ${SCHEDULED} AND due_at < ${NEVER}`;

type MessageColumns = Record<keyof Address | 'shown' | 'size' | 'created' | 'due' | 'attempts', string> &
  Record<'orderkey' | 'name' | 'error' | 'waiting' | 'retry', string | null>;

export class StatusQueries implements StatusStore {
  constructor(private readonly sql: SqlClient) {}

  async counts(owner: string | undefined, withScheduled: boolean): Promise<OwnerCounts[]> {
    const rows = await this.sql.slow.rows<
      Record<'owner' | 'backlog' | 'stuck' | 'scheduled', string> & Record<'age' | 'leader', string | null>
    >((statement) => {
      const [outbox, owned] = [statement.table('outbox'), ofOwner(statement, owner)];
      return `
        SELECT TO_BASE64(owner) AS owner, MAX(backlog) AS backlog, MAX(stuck) AS stuck, MAX(scheduled) AS scheduled,
          ${REAL_NOW} - MIN(oldest) AS age, TO_BASE64(MAX(leader)) AS leader
        FROM (
          SELECT owner, COUNT(*) AS backlog, MIN(created_at) AS oldest, COUNT(error) AS stuck, 0 AS scheduled, NULL AS leader
          FROM ${outbox} FORCE INDEX (PRIMARY) WHERE ${owned} AND (place = ${READY} OR ${IS_HELD}) GROUP BY owner
          UNION ALL SELECT owner, 0, NULL, 0, COUNT(*), NULL
          FROM ${outbox} WHERE ${owned} AND due_at < ${NEVER} AND ${withScheduled} GROUP BY owner
          UNION ALL SELECT owner, 0, NULL, 0, 0, holder FROM ${statement.table('leases')} WHERE ${owned} AND expires_at > ${REAL_NOW}
        ) parts GROUP BY parts.owner ORDER BY parts.owner`;
    });
    return rows.map((row) => ({
      owner: fromBase64(row.owner),
      backlog: Number(row.backlog),
      stuck: Number(row.stuck),
      scheduled: Number(row.scheduled),
      oldestAgeMs: Math.round(Math.max(millis(row.age), 0)),
      leader: row.leader && fromBase64(row.leader),
    }));
  }

  async messages(owner: string, state: MessageState, page: Page, id?: string): Promise<ListedRow[]> {
    const sql = this.sql.slow;
    const filters = {
      waiting: [`place = ${READY}`, `${IS_HELD} AND error IS NULL`],
      stuck: [IS_STUCK],
      scheduled: [IS_SCHEDULED],
    }[state];
    const order = state === 'scheduled' ? ['due_at', 'created_at', 'id'] : ['id', 'stamp'];
    const found = await sql.rows<MessageColumns>((statement) => {
      const { table, now } = statement;
      const first = `ORDER BY ${order.join(', ')} LIMIT ${page.rows}`;
      const chosen = id === undefined ? ofOwner(statement, owner) : isNamed(statement, owner, id);
      const parts = filters.map(
        (filter) => `(
          SELECT owner, place, id, stamp, due_at, created_at FROM ${table('outbox')}
          WHERE ${chosen} AND ${filter} AND ${isAfter(statement, order, page.after)} ${first})`,
      );
      const ofStuck = `,
        (SELECT COUNT(*) - 1 FROM ${table('outbox')} h WHERE h.owner = o.owner AND h.place = o.place) AS waiting,
        (SELECT GREATEST(retry_at, ${now()}) FROM ${table('blocked_keys')} b WHERE b.owner = o.owner AND b.key_hash = o.place) AS retry`;
      return `
        SELECT place, id, stamp, size, attempts, ${SHOWN_ID} AS shown, created_at AS created, CAST(due_at AS CHAR) AS due,
          TO_BASE64(order_key) AS orderkey, TO_BASE64(schedule_id) AS name, TO_BASE64(error) AS error ${state === 'stuck' ? ofStuck : ''}
        FROM (${parts.join(' UNION ALL ')} ${parts.length > 1 ? first : ''}) chosen
        JOIN ${table('outbox')} o USING (owner, place, id, stamp, due_at, created_at) ORDER BY ${order.join(', ')}`;
    });
    const rows = withinBytes(found, page.bytes ?? Infinity);
    const contents = await contentsAt(sql, owner, rows, page.bytes !== undefined);
    const listed = rows.flatMap((row) => {
      const content = contents.get(row);
      return content ? { ...listedRow(row, state), ...content } : [];
    });
    // A short page ends the list. Rows may just have left, and `size` counts envelopes too, so the page is filled up.
    const bytes = page.bytes && listed.reduce((left, { body }) => left - body.length, page.bytes);
    if (listed.length === found.length || (bytes ?? 1) <= 0) return listed;
    const rest = { after: listedRow(rows.at(-1)!, state).cursor, rows: page.rows - listed.length, bytes };
    return [...listed, ...(await this.messages(owner, state, rest, id))];
  }

  async retry(owner: string | undefined, id: string): Promise<boolean> {
    const row = await this.find(owner, id, IS_STUCK);
    if (row) await this.bringForward(row, () => REQUESTED_AT);
    return row !== undefined;
  }

  async discard(owner: string | undefined, id: string): Promise<boolean> {
    const row = await this.find(owner, id, IS_STUCK);
    if (!row || !(await this.delete(row, id))) return false;
    await this.bringForward(row, ({ now }) => now());
    return true;
  }

  async cancel(owner: string | undefined, id: string): Promise<boolean> {
    const row = await this.find(owner, id, IS_SCHEDULED);
    return row !== undefined && this.delete(row, id);
  }

  sagaNames(owner: string | undefined): Promise<SagaName[]> {
    return sagaNames(this.sql, owner);
  }

  sagas(kind: SagaName, status: SagaRecord['status'], page: Page): Promise<PagedSaga[]> {
    return sagaPage(this.sql, kind, status, page);
  }

  abortSaga(owner: string, id: SagaId, abort: SagaAbort): Promise<boolean> {
    return abortSaga(this.sql, owner, id, abort);
  }

  /** A search that wrote would lock every row that it passes, so a plain read comes first. */
  private async find(owner: string | undefined, id: string, filter: string): Promise<FoundRow | undefined> {
    const [row] = await this.sql.slow.rows<FoundRow>(
      (statement) => `
        SELECT TO_BASE64(owner) AS owner, place, id, stamp FROM ${statement.table('outbox')}
        WHERE ${filter} AND ${isNamed(statement, owner, id)} LIMIT 1`,
    );
    return row && { ...row, owner: fromBase64(row.owner) };
  }

  /** A scheduled message may have been replaced since it was found. */
  private async delete(row: FoundRow, id: string): Promise<boolean> {
    const gone = await this.sql.change(
      (statement) =>
        `DELETE o FROM ${rowsAt(statement, row.owner, [row])} WHERE ${isNamed(statement, row.owner, id)}`,
    );
    return gone > 0;
  }

  private async bringForward(
    { owner, place }: FoundRow,
    time: (statement: Statement) => string,
  ): Promise<void> {
    await this.sql.change(
      (statement) => `
        UPDATE ${statement.table('blocked_keys')} SET retry_at = LEAST(retry_at, ${time(statement)})
        WHERE ${ofOwner(statement, owner)} AND key_hash = ${statement.bigint(place)}`,
    );
  }
}

interface FoundRow extends Address {
  readonly owner: string;
}

function listedRow(row: MessageColumns, state: MessageState): Omit<ListedRow, 'envelope' | 'body'> {
  const isScheduled = state === 'scheduled';
  const due = isScheduled ? row.due : row.retry;
  return {
    id: row.shown,
    cursor: isScheduled ? [row.due, `${row.created}-${row.id}`] : [row.id, row.stamp],
    key: fromJson(row.orderkey),
    createdMs: isScheduled ? null : millis(row.created),
    dueMs: due ? millis(due) : null,
    scheduleId: fromJson(row.name),
    attempts: state === 'stuck' ? Number(row.attempts) : 0,
    error: row.error === null ? null : (fromJson(row.error) ?? ''),
    waiting: Number(row.waiting ?? 0),
  };
}

/** The server searches an index only for the first comparison. */
function isAfter({ bigint }: Statement, order: readonly string[], cursor: Cursor | undefined): string {
  if (!cursor) return 'TRUE';
  const values = [cursor[0], ...cursor[1].split('-')];
  const bounds = order.map((_, index) => bigint(values[index] ?? 0));
  return `${order[0]} >= ${bounds[0]} AND (${order.join(', ')}) > (${bounds.join(', ')})`;
}

/** Finds the row with an id that an operator gave. The number alone finds whichever message has it now. */
function isNamed(statement: Statement, owner: string | undefined, shownId: string): string {
  const [number = '', checksum] = shownId.split('-');
  const isSame =
    checksum === undefined ? 'TRUE' : `CRC32(envelope) = ${statement.bigint(parseInt(checksum, 16))}`;
  return `id = ${statement.bigint(number)} AND ${isSame} AND ${ofOwner(statement, owner)}`;
}
