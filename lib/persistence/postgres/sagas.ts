import type { DueTime, NextChanges } from '../store/outbox-store.js';
import type { ListedSaga, SagaId, SagaRow, SagaStore } from '../store/store.js';
import { exactText } from '../store/stored-text.js';
import type { SagaEnding, SagaRecord } from '../views.js';
import { changeCall, fittingChanges, readChange } from './changes.js';
import { millis, type SqlClient, type Statement } from './sql-client.js';

export class SagaQueries implements SagaStore {
  constructor(
    private readonly sql: SqlClient,
    private readonly owner: string,
    private readonly retentionMs: number,
  ) {}

  lock(tx: unknown, id: SagaId): Promise<SagaRow | undefined> {
    return this.lockRow(tx, id, false);
  }

  lockOrAdd(tx: unknown, id: SagaId): Promise<SagaRow | undefined> {
    return this.lockRow(tx, id, true);
  }

  async save(tx: unknown, id: SagaId, row: SagaRow, isNew: boolean, next?: NextChanges): Promise<number> {
    const tokens = Object.fromEntries([...row.timeouts].map(([name, { token }]) => [name, token]));
    // Due times go by token, so that none is taken for that of a timeout which release 0.2.0 has set again.
    const dues = Object.fromEntries([...row.timeouts.values()].map(({ token, due }) => [token, due]));
    const changes = fittingChanges(next?.changes ?? []);
    const answer = await this.sql.value((statement) => {
      const { schema, text, now } = statement;
      const save = `${schema}.save_saga(${this.idArguments(statement, id)}, ${isNew}, ${row.isCompleted}, ${now()},
        ${text(exactText(row.state))}, ${text(String(row.version))}, ${text(exactText(tokens))}, ${text(exactText(dues))},
        ${text(row.endedBy && exactText(row.endedBy))})`;
      const calls = changes.map((change) => changeCall(statement, this.owner, change, next?.transactionId));
      return `concat(${[save, ...calls].join(', ')})`;
    }, tx);
    // The row's function gives no text, and the changes are made either all or not at all.
    return readChange(answer).isDone === undefined ? 0 : changes.length;
  }

  async delete(tx: unknown, id: SagaId): Promise<void> {
    await this.sql.rows(
      (statement) => `DELETE FROM ${statement.schema}.sagas WHERE ${this.isRow(statement, id)}`,
      tx,
    );
  }

  async find(tx: unknown, id: SagaId): Promise<ListedSaga | undefined> {
    const [row] = await this.sql.rows<SagaColumns>(
      (statement) => `
        SELECT ${SAGA_COLUMNS} FROM ${statement.schema}.sagas
        WHERE ${this.isRow(statement, id)} AND NOT ${this.isExpired(statement)}`,
      tx,
    );
    return row && readSagaRow(row);
  }

  async list(
    tx: unknown,
    name: string,
    status: SagaRecord['status'],
    olderThanMs: number,
    limit: number,
  ): Promise<ListedSaga[]> {
    const rows = await this.sql.rows<SagaColumns>((statement) => {
      const { schema, text, now, interval, bigint } = statement;
      const [filter, order] =
        status === 'running'
          ? ['completed_at IS NULL', 'started_at']
          : [`completed_at > ${now()} - ${interval(this.retentionMs)}`, 'completed_at DESC'];
      return `
        SELECT ${SAGA_COLUMNS} FROM ${schema}.sagas
        WHERE owner = ${text(this.owner)} AND name = ${text(exactText(name))} AND ${filter}
          AND started_at <= ${now()} - ${interval(olderThanMs)}
        ORDER BY ${order} LIMIT ${bigint(limit)}`;
    }, tx);
    return rows.map(readSagaRow);
  }

  async scheduledTimes(tx: unknown, scheduleIds: readonly string[]): Promise<Map<string, number>> {
    if (scheduleIds.length === 0) return new Map();
    const rows = await this.sql.rows<{ id: string; due: string }>(
      ({ schema, text, json }) => `
        SELECT schedule_id AS id, ${millis('due_at')}::text AS due FROM ${schema}.scheduled
        WHERE schedule_id = ANY (ARRAY(SELECT json_array_elements_text(${json(scheduleIds.map(exactText))})))
          AND schedule_id IS NOT NULL AND owner = ${text(this.owner)}`,
      tx,
    );
    return new Map(rows.map(({ id, due }) => [JSON.parse(id) as string, Number(due)]));
  }

  private async lockRow(tx: unknown, id: SagaId, mayAdd: boolean): Promise<SagaRow | undefined> {
    const saga = await this.sql.value<string | null>((statement) => {
      const { schema, text, now } = statement;
      return `${schema}.lock_saga(${this.idArguments(statement, id)}, ${mayAdd}, ${now()}, ${text(String(this.retentionMs))})`;
    }, tx);
    return saga === null ? undefined : readStepColumns(JSON.parse(saga) as StepColumns);
  }

  private idArguments({ text }: Statement, { name, key }: SagaId): string {
    return `${text(this.owner)}, ${text(exactText(name))}, ${text(exactText(key))}`;
  }

  private isExpired({ now, interval }: Statement): string {
    return `coalesce(completed_at <= ${now()} - ${interval(this.retentionMs)}, false)`;
  }

  private isRow({ text }: Statement, { name, key }: SagaId): string {
    return `key = ${text(exactText(key))} AND name = ${text(exactText(name))} AND owner = ${text(this.owner)}`;
  }
}

/** What the function `lock_saga` gives. */
type StepColumns = Record<'state' | 'dues' | 'ending' | 'completed', string | null> &
  Record<'version' | 'stamped', string | number | null> & { timeouts: string };

/** What `SAGA_COLUMNS` gives. */
export type SagaColumns = StepColumns & Record<'key' | 'started' | 'updated', string>;

/** A stamp from before the start is an expired saga's, whose key release 0.2.0 has begun anew. */
export const SAGA_COLUMNS: string = `key, state, timeouts, due_times AS dues,
  (CASE WHEN stamped_at < started_at THEN 1 ELSE version END)::text AS version,
  CASE WHEN stamped_at >= started_at THEN ended_by END AS ending,
  ${millis('completed_at')}::text AS completed, ${millis('stamped_at')}::text AS stamped,
  ${millis('started_at')}::text AS started, ${millis('updated_at')}::text AS updated`;

export function readSagaRow(columns: SagaColumns): ListedSaga {
  const key = JSON.parse(columns.key) as string;
  return {
    key,
    ...readStepColumns(columns),
    startedMs: Number(columns.started),
    updatedMs: Number(columns.updated),
  };
}

function readStepColumns(columns: StepColumns): SagaRow {
  const tokens = JSON.parse(columns.timeouts) as Record<string, string>;
  const dues = JSON.parse(columns.dues ?? '{}') as Record<string, DueTime | undefined>;
  const dueOf = (token: string): DueTime | undefined => {
    const due = dues[token];
    return due && 'afterMs' in due ? { atMs: Number(columns.stamped) + due.afterMs } : due;
  };
  return {
    state: JSON.parse(columns.state ?? 'null'),
    version: Number(columns.version),
    timeouts: new Map(Object.entries(tokens).map(([name, token]) => [name, { token, due: dueOf(token) }])),
    isCompleted: columns.completed !== null,
    endedBy: columns.ending === null ? undefined : (JSON.parse(columns.ending) as SagaEnding),
  };
}
