import type { AppliedChange, OutboxChange, OutboxStore } from '../store/outbox-store.js';
import { exactText } from '../store/stored-text.js';
import { type SqlClient, type Statement } from './sql-client.js';

const exactOrNone = (value: string | undefined): string | undefined =>
  value === undefined ? undefined : exactText(value);

/** The statements that run inside the user's transaction. */
export class OutboxQueries implements OutboxStore {
  constructor(
    private readonly sql: SqlClient,
    private readonly owner: string,
  ) {}

  /**
   * A statement that is queued behind a rollback would commit by itself, so the server checks the transaction's id. A
   * transaction gets its id at its first write, so without `expectedId` a statement that finds one is inside a transaction.
   */
  async apply(tx: unknown, change: OutboxChange, expectedId?: string): Promise<AppliedChange> {
    const { id, done } = await this.sql.row<{ id: string; done: string | null }>((statement) => {
      const condition =
        expectedId === undefined
          ? 'txid_current_if_assigned() IS NOT NULL'
          : `txid_current() = ${statement.bigint(expectedId)}`;
      return `
        WITH changed AS (${this.queryOf(statement, change, condition)})
        SELECT bool_or(done)::text AS done, txid_current()::text AS id FROM changed`;
    }, tx);
    return { transactionId: id, isDone: done === null ? undefined : done === 'true' };
  }

  /** A query that changes nothing unless `condition` holds, and gives a row when it does. */
  private queryOf(statement: Statement, change: OutboxChange, condition: string): string {
    const { schema, text, bytes, at, now, interval } = statement;
    if (change.kind === 'cancel')
      return `SELECT ${schema}.cancel_scheduled(${text(this.owner)}, ${text(exactText(change.scheduleId))}) AS done WHERE ${condition}`;
    const { key, envelope, body, due, scheduleId } = change;
    const columns = 'owner, key, envelope, body';
    const values = `${text(this.owner)}, ${text(exactOrNone(key))}, ${text(envelope)}, ${bytes(body)}`;
    if (!due)
      return `INSERT INTO ${schema}.outbox (${columns}) SELECT ${values} WHERE ${condition} RETURNING true AS done`;
    const dueAt = 'atMs' in due ? at(Math.max(due.atMs, 0)) : `${now()} + ${interval(due.afterMs)}`;
    return `
        INSERT INTO ${schema}.scheduled (${columns}, due_at, schedule_id)
        SELECT ${values}, ${dueAt}, ${text(exactOrNone(scheduleId))} WHERE ${condition}
        ON CONFLICT (schedule_id, owner) WHERE schedule_id IS NOT NULL DO UPDATE
        SET (id, due_at, key, envelope, body) =
          (excluded.id, excluded.due_at, excluded.key, excluded.envelope, excluded.body)
        RETURNING true AS done`;
  }
}
