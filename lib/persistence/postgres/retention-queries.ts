import type { SqlClient } from './sql-client.js';

/** A table whose rows are kept for `retentionMs` after the time in `column`. It needs an index on `(owner, column)`. */
export interface ExpiringTable {
  readonly table: string;
  readonly column: string;
}

export const INBOX_TABLE: ExpiringTable = { table: 'inbox', column: 'handled_at' };

/** Deletes up to `limit` expired rows, and gives their number. It skips locked rows, so it can join no deadlock. */
export async function deleteExpired(
  sql: SqlClient,
  { table, column }: ExpiringTable,
  { owner, retentionMs, limit }: { owner: string; retentionMs: number; limit: number },
): Promise<number> {
  const { deleted } = await sql.row<{ deleted: string }>(
    ({ schema, text, now, interval }) => `
      WITH gone AS (
        DELETE FROM ${schema}.${table} WHERE ctid = ANY (ARRAY(
          SELECT ctid FROM ${schema}.${table}
          WHERE owner = ${text(owner)} AND ${column} <= ${now()} - ${interval(retentionMs)}
          ORDER BY ${column} LIMIT ${limit} FOR UPDATE SKIP LOCKED))
        RETURNING true
      )
      SELECT count(*)::text AS deleted FROM gone`,
  );
  return Number(deleted);
}
