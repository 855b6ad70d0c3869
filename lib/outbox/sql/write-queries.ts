import { exactText, type SqlClient, type Statement } from './sql-client.js';

/** When a scheduled message is due: at a time in epoch milliseconds, or after a delay on the database's clock. */
export type DueTime = { readonly atMs: number } | { readonly afterMs: number };

export interface NewRow {
  readonly envelope: string;
  readonly body: Buffer;
  readonly key: string | undefined;
  readonly due: DueTime | undefined;
  readonly scheduleId: string | undefined;
}

const exactOrNone = (value: string | undefined): string | undefined =>
  value === undefined ? undefined : exactText(value);

/** The statements that run inside the user's transaction. */
export class WriteQueries {
  constructor(
    private readonly sql: SqlClient,
    private readonly owner: string,
  ) {}

  async transactionId(tx: unknown): Promise<string> {
    return (await this.sql.row<{ id: string }>(() => 'SELECT txid_current()::text AS id', tx)).id;
  }

  /** With `transactionId`, it writes nothing and gives `false` when the statement runs in another transaction. */
  async insert(tx: unknown, row: NewRow, transactionId?: string): Promise<boolean> {
    const written = await this.sql.rows((statement) => {
      const { schema, text, bytes, at, now, interval } = statement;
      const { due } = row;
      const columns = 'owner, key, envelope, body';
      const values = `${text(this.owner)}, ${text(exactOrNone(row.key))}, ${text(row.envelope)}, ${bytes(row.body)}`;
      const source = (list: string): string =>
        transactionId === undefined
          ? `VALUES (${list})`
          : `SELECT ${list} WHERE ${isIn(statement, transactionId)}`;
      const result = transactionId === undefined ? '' : 'RETURNING true AS written';
      if (!due) return `INSERT INTO ${schema}.outbox (${columns}) ${source(values)} ${result}`;
      const dueAt = 'atMs' in due ? at(Math.max(due.atMs, 0)) : `${now()} + ${interval(due.afterMs)}`;
      return `
        INSERT INTO ${schema}.scheduled (${columns}, due_at, schedule_id)
        ${source(`${values}, ${dueAt}, ${text(exactOrNone(row.scheduleId))}`)}
        ON CONFLICT (schedule_id, owner) WHERE schedule_id IS NOT NULL DO UPDATE
        SET (id, due_at, key, envelope, body) =
          (excluded.id, excluded.due_at, excluded.key, excluded.envelope, excluded.body)
        ${result}`;
    }, tx);
    return transactionId === undefined || written.length > 0;
  }

  async cancel(tx: unknown, scheduleId: string, transactionId?: string): Promise<boolean> {
    const deleted = await this.sql.rows((statement) => {
      const { schema, text } = statement;
      return `
        DELETE FROM ${schema}.scheduled
        WHERE schedule_id = ${text(exactText(scheduleId))} AND owner = ${text(this.owner)}
          ${transactionId === undefined ? '' : `AND ${isIn(statement, transactionId)}`}
        RETURNING true AS deleted`;
    }, tx);
    return deleted.length > 0;
  }
}

const isIn = ({ bigint }: Statement, transactionId: string): string =>
  `txid_current() = ${bigint(transactionId)}`;
