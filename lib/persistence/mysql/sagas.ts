import { createHash } from 'node:crypto';
import type { DueTime } from '../store/outbox-store.js';
import type { ListedSaga, SagaId, SagaRow } from '../store/saga-row.js';
import type { SagaStore } from '../store/store.js';
import { exactOrNone, exactText } from '../store/stored-text.js';
import type { SagaEnding, SagaRecord } from '../views.js';
import { rowsAt, scheduledAddress } from './message-rows.js';
import { whyTooLarge } from './packet-size.js';
import {
  fromBase64,
  fromJson,
  millis,
  ON_NEWEST_ROWS,
  type SqlClient,
  type Statement,
} from './sql-client.js';

/** A saga's primary key. Its owner, name and key together may be longer than an index allows. */
export const digestOf = ({ bytes }: Statement, owner: string, { name, key }: SagaId): string =>
  bytes(
    createHash('sha256')
      .update(exactText([owner, name, key]))
      .digest(),
  );

export class SagaQueries implements SagaStore {
  constructor(
    private readonly sql: SqlClient,
    private readonly owner: string,
    private readonly retentionMs: number,
  ) {}

  lock(tx: unknown, id: SagaId): Promise<SagaRow | undefined> {
    return this.read(tx, id, 'FOR UPDATE');
  }

  /** Adds an empty row where there is none, so that there is something to lock. An upsert counts a new row once. */
  async lockOrAdd(tx: unknown, id: SagaId): Promise<SagaRow | undefined> {
    const affected = await this.sql.change((statement) => {
      const { table, text, now } = statement;
      return `${ON_NEWEST_ROWS}
        INSERT INTO ${table('sagas')} (digest, started_at, updated_at, owner, name, saga_key)
        VALUES (${digestOf(statement, this.owner, id)}, ${now()}, ${now()}, ${text(this.owner)}, ${text(exactText(id.name))}, ${text(exactText(id.key))})
        ON DUPLICATE KEY UPDATE starts = starts + 1`;
    }, tx);
    // The transaction has changed the row, so even a plain read sees its newest state.
    return affected === 1 ? undefined : this.read(tx, id);
  }

  async save(tx: unknown, id: SagaId, row: SagaRow, isNew: boolean): Promise<void> {
    const [state, timeouts] = [exactText(row.state), exactText([...row.timeouts])];
    const endedBy = exactOrNone(row.endedBy);
    const tooLarge = await whyTooLarge(this.sql, tx, state.length + timeouts.length + (endedBy?.length ?? 0));
    if (tooLarge) throw new Error(`the state of the saga "${id.name}" ${tooLarge}`);
    await this.sql.change((statement) => {
      const { table, text, bigint, now } = statement;
      const completedAt = isNew ? now() : `COALESCE(completed_at, ${now()})`;
      return `
        UPDATE ${table('sagas')} SET ${isNew ? `started_at = ${now()},` : ''} updated_at = ${now()},
          completed_at = ${row.isCompleted ? completedAt : 'NULL'}, ended_by = ${text(endedBy)},
          state = ${text(state)}, version = ${bigint(row.version)}, timeouts = ${text(timeouts)}
        WHERE digest = ${digestOf(statement, this.owner, id)}`;
    }, tx);
  }

  async delete(tx: unknown, id: SagaId): Promise<void> {
    await this.sql.change(
      (statement) =>
        `DELETE FROM ${statement.table('sagas')} WHERE digest = ${digestOf(statement, this.owner, id)}`,
      tx,
    );
  }

  find(tx: unknown, id: SagaId): Promise<ListedSaga | undefined> {
    return this.read(tx, id);
  }

  async list(
    tx: unknown,
    name: string,
    status: SagaRecord['status'],
    olderThanMs: number,
    limit: number,
  ): Promise<ListedSaga[]> {
    const rows = await this.sql.rows<SagaColumns>((statement) => {
      const { table, text, now, interval } = statement;
      const [filter, order] =
        status === 'running'
          ? ['completed_at IS NULL', 'started_at']
          : [this.isRetained(statement), 'completed_at DESC'];
      return `
        SELECT ${SAGA_COLUMNS} FROM ${table('sagas')} FORCE INDEX (by_kind)
        WHERE owner = ${text(this.owner)} AND name = ${text(exactText(name))} AND ${filter}
          AND started_at <= ${now()} - ${interval(olderThanMs)}
        ORDER BY ${order} LIMIT ${limit}`;
    }, tx);
    return rows.map(readSagaRow);
  }

  async scheduledTimes(tx: unknown, scheduleIds: readonly string[]): Promise<Map<string, number>> {
    if (scheduleIds.length === 0) return new Map();
    const rows = await this.sql.rows<{ item: string; due: string }>(
      (statement) =>
        `SELECT item, due_at AS due FROM ${rowsAt(statement, this.owner, scheduleIds.map(scheduledAddress), { item: (_, index) => index })}`,
      tx,
    );
    return new Map(rows.map(({ item, due }) => [scheduleIds[Number(item)] as string, millis(due)]));
  }

  private async read(tx: unknown, id: SagaId, locking: string = ''): Promise<ListedSaga | undefined> {
    const [row] = await this.sql.rows<SagaColumns>(
      (statement) => `
        SELECT ${SAGA_COLUMNS} FROM ${statement.table('sagas')}
        WHERE digest = ${digestOf(statement, this.owner, id)} AND timeouts IS NOT NULL
          AND (completed_at IS NULL OR ${this.isRetained(statement)}) ${locking}`,
      tx,
    );
    return row && readSagaRow(row);
  }

  private isRetained({ now, interval }: Statement): string {
    return `completed_at > ${now()} - ${interval(this.retentionMs)}`;
  }
}

export const SAGA_COLUMNS: string = `TO_BASE64(saga_key) AS sagakey, TO_BASE64(state) AS state, TO_BASE64(timeouts) AS timeouts,
  TO_BASE64(ended_by) AS ending, version, completed_at AS completed, started_at AS started, updated_at AS updated`;

export type SagaColumns = Record<'sagakey' | 'version' | 'started' | 'updated', string> &
  Record<'state' | 'timeouts' | 'ending' | 'completed', string | null>;

export function readSagaRow(columns: SagaColumns): ListedSaga {
  const updatedMs = millis(columns.updated);
  const timeouts = fromJson<[string, { token: string; due?: DueTime }][]>(columns.timeouts) ?? [];
  const timeOf = (due: DueTime | undefined): DueTime | undefined =>
    due && 'afterMs' in due ? { atMs: updatedMs + due.afterMs } : due;
  return {
    key: fromJson(columns.sagakey) ?? '',
    state: columns.state === null ? null : JSON.parse(fromBase64(columns.state)),
    version: Number(columns.version),
    timeouts: new Map(timeouts.map(([name, { token, due }]) => [name, { token, due: timeOf(due) }])),
    isCompleted: columns.completed !== null,
    endedBy: fromJson<SagaEnding>(columns.ending) ?? undefined,
    startedMs: millis(columns.started),
    updatedMs,
  };
}
