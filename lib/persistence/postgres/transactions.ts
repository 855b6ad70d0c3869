import { type Database, Driver } from '../adapters/adapter.js';
import { DOOMED_COMMIT } from '../adapters/dialect.js';
import { postgresDialect as dialect } from '../adapters/postgres/dialect.js';
import type { TransactionStatements } from '../adapters/session.js';
import { LibraryTransactions } from '../adapters/transaction-store.js';
import { recordEntries } from './inbox.js';
import type { SqlClient, Statement } from './sql-client.js';

export function postgresTransactions(
  database: Database,
  sql: SqlClient,
  idleMs: number,
): LibraryTransactions {
  const driver = Driver.of(database);
  const statements = statementsOf(sql, driver?.library.isEmbedded === true);
  return new LibraryTransactions({ database, driver, dialect, statements, clock: sql.clock, idleMs });
}

function statementsOf(sql: SqlClient, isEmbedded: boolean): TransactionStatements {
  return {
    begin(tx, { statementMs, idleMs }, entries) {
      const limit = ({ schema, text }: Statement): string =>
        `${schema}.limit_transaction(${text(String(Math.ceil(statementMs)))}, ${text(String(Math.ceil(idleMs)))})`;
      if (!entries) return sql.value(limit, tx).then((id) => ({ id, recorded: undefined }));
      const begun = recordEntries(sql, tx, entries, limit);
      if (!isEmbedded) return begun;
      return begun.then(({ id, recorded }) => ({
        id,
        recorded: recorded.map(({ isNew }) => ({ isNew, record: undefined })),
      }));
    },

    idOf: async (tx) => (await sql.row<{ id: string }>(() => 'SELECT txid_current()::text AS id', tx)).id,

    // Where the server hides a session's state, it may be busy.
    isBusy: (id) =>
      sql.hasRows(
        ({ bigint }) => `
        SELECT 'busy' AS state FROM pg_stat_activity
        WHERE backend_xid::text = (${bigint(id)} % 4294967296)::text AND coalesce(state, '') NOT LIKE 'idle%'`,
      ),

    async hasCommitted({ id }) {
      const { status } = await sql.row<{ status: string | null }>(
        ({ bigint }) => `SELECT txid_status(${bigint(id)}) AS status`,
      );
      return status === 'committed';
    },

    /**
     * The server runs a held cursor's query at the `COMMIT`. After a statement that fails at once, the server would roll
     * back too, but most libraries would report a commit.
     */
    async failCommit(tx) {
      const name = `warren_${sql.clock.newId().replaceAll('-', '')}`;
      await sql.rows(
        () => `DECLARE ${name} CURSOR WITH HOLD FOR SELECT current_setting('${DOOMED_COMMIT}')`,
        tx,
      );
    },
  };
}
