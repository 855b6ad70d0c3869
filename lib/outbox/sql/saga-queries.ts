import type { SagaRecord } from '../../runtime/saga-records.js';
import type { ExpiringTable } from './retention-queries.js';
import { exactText, millis, type SqlClient, type Statement } from './sql-client.js';

export const SAGA_TABLE: ExpiringTable = { table: 'sagas', column: 'completed_at' };

export interface SagaId {
  readonly name: string;
  readonly key: string;
}

/** What a step reads and writes. */
export interface SagaRow {
  readonly state: unknown;
  /** The token of each timeout that is set, by the timeout's name. */
  readonly timeouts: ReadonlyMap<string, string>;
  readonly isCompleted: boolean;
}

interface LockedRow {
  state: string | null;
  timeouts: string;
  completed: boolean;
  expired: boolean;
}

interface ListedRow extends Omit<LockedRow, 'expired'> {
  key: string;
  started: number;
  updated: number;
}

const RECORD_COLUMNS = `key, state, timeouts, completed_at IS NOT NULL AS completed,
  ${millis('started_at')} AS started, ${millis('updated_at')} AS updated`;

/** The statements of the saga table. A completed saga counts as gone once `retentionMs` has passed, pruned or not. */
export class SagaQueries {
  constructor(
    private readonly sql: SqlClient,
    private readonly settings: { readonly owner: string; readonly retentionMs: number },
  ) {}

  /** Locks a saga's row until the transaction ends. Gives `undefined` when there is no such saga. */
  async lock(tx: unknown, id: SagaId): Promise<SagaRow | undefined> {
    const [row] = await this.sql.rows<LockedRow>(
      (statement) => `
        SELECT ${this.lockedColumns(statement)} FROM ${statement.schema}.sagas
        WHERE ${this.isRow(statement, id)} FOR NO KEY UPDATE`,
      tx,
    );
    return row && asSagaRow(row);
  }

  /** As `lock`, but it first adds an empty row where there is none, so that two starts of one key wait for each other. */
  async lockOrAdd(tx: unknown, { name, key }: SagaId): Promise<SagaRow | undefined> {
    const row = await this.sql.row<LockedRow>((statement) => {
      const { schema, text, now } = statement;
      return `
        INSERT INTO ${schema}.sagas (started_at, updated_at, owner, name, key)
        VALUES (${now()}, ${now()}, ${text(this.settings.owner)}, ${text(exactText(name))}, ${text(exactText(key))})
        ON CONFLICT (key, name, owner) DO UPDATE SET updated_at = sagas.updated_at
        RETURNING ${this.lockedColumns(statement)}`;
    }, tx);
    return asSagaRow(row);
  }

  /** `isNew` is for a saga's first step, whose row may be that of an expired saga with the same key. */
  async save(
    tx: unknown,
    id: SagaId,
    { state, timeouts, isCompleted }: SagaRow,
    isNew: boolean,
  ): Promise<void> {
    await this.sql.rows((statement) => {
      const { schema, text, now } = statement;
      const completedAt = isNew ? now : (): string => `coalesce(completed_at, ${now()})`;
      return `
        UPDATE ${schema}.sagas SET ${isNew ? `started_at = ${now()},` : ''} updated_at = ${now()},
          completed_at = ${isCompleted ? completedAt() : 'NULL'},
          state = ${text(exactText(state))}, timeouts = ${text(exactText(Object.fromEntries(timeouts)))}
        WHERE ${this.isRow(statement, id)}`;
    }, tx);
  }

  async find(id: SagaId): Promise<SagaRecord | undefined> {
    const [row] = await this.sql.rows<ListedRow>(
      (statement) => `
        SELECT ${RECORD_COLUMNS} FROM ${statement.schema}.sagas
        WHERE ${this.isRow(statement, id)} AND NOT ${this.isExpired(statement)}`,
    );
    return row && asRecord(row);
  }

  /** Running sagas come oldest first, and completed ones newest first. */
  async list(
    name: string,
    status: SagaRecord['status'],
    olderThanMs: number,
    limit: number,
  ): Promise<SagaRecord[]> {
    const rows = await this.sql.rows<ListedRow>((statement) => {
      const { schema, text, now, interval, bigint } = statement;
      const [filter, order] =
        status === 'running'
          ? ['completed_at IS NULL', 'started_at']
          : [`completed_at > ${now()} - ${interval(this.settings.retentionMs)}`, 'completed_at DESC'];
      return `
        SELECT ${RECORD_COLUMNS} FROM ${schema}.sagas
        WHERE owner = ${text(this.settings.owner)} AND name = ${text(exactText(name))} AND ${filter}
          AND started_at <= ${now()} - ${interval(olderThanMs)}
        ORDER BY ${order} LIMIT ${bigint(limit)}`;
    });
    return rows.map(asRecord);
  }

  private lockedColumns(statement: Statement): string {
    return `state, timeouts, completed_at IS NOT NULL AS completed, ${this.isExpired(statement)} AS expired`;
  }

  private isExpired({ now, interval }: Statement): string {
    return `coalesce(completed_at <= ${now()} - ${interval(this.settings.retentionMs)}, false)`;
  }

  private isRow({ text }: Statement, { name, key }: SagaId): string {
    return `key = ${text(exactText(key))} AND name = ${text(exactText(name))} AND owner = ${text(this.settings.owner)}`;
  }
}

function asSagaRow({ state, timeouts, completed, expired }: LockedRow): SagaRow | undefined {
  if (state === null || expired) return undefined;
  const tokens = Object.entries(JSON.parse(timeouts) as Record<string, string>);
  return { state: JSON.parse(state), timeouts: new Map(tokens), isCompleted: completed };
}

function asRecord({ key, state, timeouts, completed, started, updated }: ListedRow): SagaRecord {
  return {
    key: JSON.parse(key) as string,
    status: completed ? 'completed' : 'running',
    state: JSON.parse(state ?? 'null'),
    timeouts: Object.keys(JSON.parse(timeouts) as object),
    startedAt: new Date(Number(started)).toISOString(),
    updatedAt: new Date(Number(updated)).toISOString(),
  };
}
