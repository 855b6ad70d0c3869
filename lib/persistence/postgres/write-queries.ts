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

/** A change to the tables, as a query that changes nothing unless `condition` holds, and gives a row when it does. */
export type Change = (statement: Statement, condition: string) => string;

const exactOrNone = (value: string | undefined): string | undefined =>
  value === undefined ? undefined : exactText(value);

/** The statements that run inside the user's transaction. */
export class WriteQueries {
  constructor(
    private readonly sql: SqlClient,
    private readonly owner: string,
  ) {}

  insert({ due, ...row }: NewRow): Change {
    return ({ schema, text, bytes, at, now, interval }, condition) => {
      const columns = 'owner, key, envelope, body';
      const values = `${text(this.owner)}, ${text(exactOrNone(row.key))}, ${text(row.envelope)}, ${bytes(row.body)}`;
      if (!due)
        return `INSERT INTO ${schema}.outbox (${columns}) SELECT ${values} WHERE ${condition} RETURNING true AS done`;
      const dueAt = 'atMs' in due ? at(Math.max(due.atMs, 0)) : `${now()} + ${interval(due.afterMs)}`;
      return `
        INSERT INTO ${schema}.scheduled (${columns}, due_at, schedule_id)
        SELECT ${values}, ${dueAt}, ${text(exactOrNone(row.scheduleId))} WHERE ${condition}
        ON CONFLICT (schedule_id, owner) WHERE schedule_id IS NOT NULL DO UPDATE
        SET (id, due_at, key, envelope, body) =
          (excluded.id, excluded.due_at, excluded.key, excluded.envelope, excluded.body)
        RETURNING true AS done`;
    };
  }

  cancel(scheduleId: string): Change {
    return ({ schema, text }, condition) =>
      `SELECT ${schema}.cancel_scheduled(${text(this.owner)}, ${text(exactText(scheduleId))}) AS done WHERE ${condition}`;
  }

  /**
   * A handle still looks open while its rollback is on its way, and a statement that is queued behind the rollback would
   * commit by itself. So the server checks that the statement is in the transaction with the id `expected`.
   *
   * Without `expected`, any transaction that already has an id will do. It gets one at its first write, so a statement
   * that finds one is inside a transaction. `isDone` is `undefined` when the check has failed.
   */
  async apply(
    tx: unknown,
    change: Change,
    expected?: string,
  ): Promise<{ transactionId: string; isDone: boolean | undefined }> {
    const { id, done } = await this.sql.row<{ id: string; done: string | null }>((statement) => {
      const condition =
        expected === undefined
          ? 'txid_current_if_assigned() IS NOT NULL'
          : `txid_current() = ${statement.bigint(expected)}`;
      return `
        WITH changed AS (${change(statement, condition)})
        SELECT bool_or(done)::text AS done, txid_current()::text AS id FROM changed`;
    }, tx);
    return { transactionId: id, isDone: done === null ? undefined : done === 'true' };
  }
}
