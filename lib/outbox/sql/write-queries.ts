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

/** Writes a statement that changes nothing unless the condition `isInTransaction` holds. */
type Change = (statement: Statement, isInTransaction: string) => string;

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

  /** Gives `false` when the transaction has ended, so that nothing was written. */
  insert(tx: unknown, row: NewRow, transactionId?: string): Promise<boolean> {
    return this.change(tx, transactionId, ({ schema, text, bytes, at, now, interval }, isInTransaction) => {
      const { due } = row;
      const columns = 'owner, key, envelope, body';
      const values = `${text(this.owner)}, ${text(exactOrNone(row.key))}, ${text(row.envelope)}, ${bytes(row.body)}`;
      if (!due) return `INSERT INTO ${schema}.outbox (${columns}) SELECT ${values} WHERE ${isInTransaction}`;
      const dueAt = 'atMs' in due ? at(Math.max(due.atMs, 0)) : `${now()} + ${interval(due.afterMs)}`;
      return `
        INSERT INTO ${schema}.scheduled (${columns}, due_at, schedule_id)
        SELECT ${values}, ${dueAt}, ${text(exactOrNone(row.scheduleId))} WHERE ${isInTransaction}
        ON CONFLICT (schedule_id, owner) WHERE schedule_id IS NOT NULL DO UPDATE
        SET (id, due_at, key, envelope, body) =
          (excluded.id, excluded.due_at, excluded.key, excluded.envelope, excluded.body)`;
    });
  }

  cancel(tx: unknown, scheduleId: string, transactionId?: string): Promise<boolean> {
    return this.change(
      tx,
      transactionId,
      ({ schema, text }, isInTransaction) => `
        DELETE FROM ${schema}.scheduled
        WHERE schedule_id = ${text(exactText(scheduleId))} AND owner = ${text(this.owner)} AND ${isInTransaction}`,
    );
  }

  /**
   * Gives whether a row was changed. A handle still looks open while its rollback is on its way, and a statement that
   * is queued behind the rollback would commit by itself, so the server has to check.
   *
   * A transaction gets an id at its first write, so a statement that finds one is inside a transaction. One that finds
   * none only asks for an id, and is run again for the transaction with that id.
   */
  private async change(tx: unknown, transactionId: string | undefined, write: Change): Promise<boolean> {
    if (transactionId !== undefined) {
      const rows = await this.sql.rows((statement) => {
        const isInTransaction = `txid_current() = ${statement.bigint(transactionId)}`;
        return `${write(statement, isInTransaction)} RETURNING true AS changed`;
      }, tx);
      return rows.length > 0;
    }
    const { id } = await this.sql.row<{ id: string | null }>(
      (statement) => `
        WITH changed AS (${write(statement, 'txid_current_if_assigned() IS NOT NULL')} RETURNING 1)
        SELECT CASE count(*) WHEN 0 THEN txid_current()::text END AS id FROM changed`,
      tx,
    );
    return id === null || this.change(tx, id, write);
  }
}
