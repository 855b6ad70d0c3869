import type { SagaRecord } from '../views.js';
import type { ExpiringTable } from './retention-queries.js';
import {
  type ListedSaga,
  readSagaRow,
  SAGA_COLUMNS,
  type SagaColumns,
  type SagaId,
  type SagaRow,
  writeTimeouts,
} from './saga-row.js';
import { exactText, millis, type SqlClient, type Statement } from './sql-client.js';

export const SAGA_TABLE: ExpiringTable = { table: 'sagas', column: 'completed_at' };

/** The statements of the saga table. A completed saga counts as gone once `retentionMs` has passed, pruned or not. */
export class SagaQueries {
  constructor(
    private readonly sql: SqlClient,
    private readonly settings: { readonly owner: string; readonly retentionMs: number },
  ) {}

  /** Locks a saga's row until the transaction ends. Gives `undefined` when there is no such saga. */
  async lock(tx: unknown, id: SagaId): Promise<SagaRow | undefined> {
    const [row] = await this.sql.rows<SagaColumns>(
      (statement) => `${this.selectOne(statement, id)} FOR NO KEY UPDATE`,
      tx,
    );
    return row && readSagaRow(row);
  }

  /** As `lock`, but it first adds an empty row where there is none, so that two starts of one key wait for each other. */
  async lockOrAdd(tx: unknown, { name, key }: SagaId): Promise<SagaRow | undefined> {
    const row = await this.sql.row<SagaColumns & { expired: string }>((statement) => {
      const { schema, text, now } = statement;
      return `
        INSERT INTO ${schema}.sagas (started_at, updated_at, owner, name, key)
        VALUES (${now()}, ${now()}, ${text(this.settings.owner)}, ${text(exactText(name))}, ${text(exactText(key))})
        ON CONFLICT (key, name, owner) DO UPDATE SET updated_at = sagas.updated_at
        RETURNING ${SAGA_COLUMNS}, ${this.isExpired(statement)}::text AS expired`;
    }, tx);
    return row.state === null || row.expired === 'true' ? undefined : readSagaRow(row);
  }

  /** `isNew` is for a saga's first step, whose row may be that of an earlier saga with the same key. */
  async save(tx: unknown, id: SagaId, row: SagaRow, isNew: boolean): Promise<void> {
    const { tokens, dues } = writeTimeouts(row);
    await this.sql.rows((statement) => {
      const { schema, text, bigint, now } = statement;
      // The clock of a promoted replica may be behind, and a stamp from before the start would not count.
      const stamp = isNew ? now() : `greatest(${now()}, started_at)`;
      const completedAt = isNew ? stamp : `coalesce(completed_at, ${stamp})`;
      return `
        UPDATE ${schema}.sagas SET ${isNew ? `started_at = ${stamp},` : ''} updated_at = ${stamp}, stamped_at = ${stamp},
          completed_at = ${row.isCompleted ? completedAt : 'NULL'},
          ended_by = ${text(row.endedBy && exactText(row.endedBy))},
          state = ${text(exactText(row.state))}, version = ${bigint(row.version)},
          timeouts = ${text(tokens)}, due_times = ${text(dues)}
        WHERE ${this.isRow(statement, id)}`;
    }, tx);
  }

  async delete(tx: unknown, id: SagaId): Promise<void> {
    await this.sql.rows(
      (statement) => `DELETE FROM ${statement.schema}.sagas WHERE ${this.isRow(statement, id)}`,
      tx,
    );
  }

  async find(tx: unknown, id: SagaId): Promise<ListedSaga | undefined> {
    const [row] = await this.sql.rows<SagaColumns>((statement) => this.selectOne(statement, id), tx);
    return row && readSagaRow(row);
  }

  /** Running sagas come oldest first, and completed ones newest first. */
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
          : [`completed_at > ${now()} - ${interval(this.settings.retentionMs)}`, 'completed_at DESC'];
      return `
        SELECT ${SAGA_COLUMNS} FROM ${schema}.sagas
        WHERE owner = ${text(this.settings.owner)} AND name = ${text(exactText(name))} AND ${filter}
          AND started_at <= ${now()} - ${interval(olderThanMs)}
        ORDER BY ${order} LIMIT ${bigint(limit)}`;
    }, tx);
    return rows.map(readSagaRow);
  }

  /** When the scheduled messages with these ids are due, in epoch milliseconds. One that has been sent is missing. */
  async scheduledTimes(tx: unknown, scheduleIds: readonly string[]): Promise<Map<string, number>> {
    if (scheduleIds.length === 0) return new Map();
    const rows = await this.sql.rows<{ id: string; due: string }>(
      ({ schema, text, json }) => `
        SELECT schedule_id AS id, ${millis('due_at')}::text AS due FROM ${schema}.scheduled
        WHERE schedule_id = ANY (ARRAY(SELECT json_array_elements_text(${json(scheduleIds.map(exactText))})))
          AND schedule_id IS NOT NULL AND owner = ${text(this.settings.owner)}`,
      tx,
    );
    return new Map(rows.map(({ id, due }) => [JSON.parse(id) as string, Number(due)]));
  }

  private selectOne(statement: Statement, id: SagaId): string {
    return `
      SELECT ${SAGA_COLUMNS} FROM ${statement.schema}.sagas
      WHERE ${this.isRow(statement, id)} AND NOT ${this.isExpired(statement)}`;
  }

  private isExpired({ now, interval }: Statement): string {
    return `coalesce(completed_at <= ${now()} - ${interval(this.settings.retentionMs)}, false)`;
  }

  private isRow({ text }: Statement, { name, key }: SagaId): string {
    return `key = ${text(exactText(key))} AND name = ${text(exactText(name))} AND owner = ${text(this.settings.owner)}`;
  }
}
