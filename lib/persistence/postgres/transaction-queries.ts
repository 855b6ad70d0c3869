import { randomBytes } from 'node:crypto';
import { DOOMED_COMMIT } from '../adapters/sql-state.js';
import type { SqlClient, Statement } from './sql-client.js';

/** What the server enforces for one transaction, in milliseconds. 0 leaves the server's own setting. */
export interface ServerLimits {
  /** For one statement, and for one wait for a lock. */
  readonly statementMs: number;
  /** For a pause between two statements, after which the server ends the session. */
  readonly idleMs: number;
}

/** The lower of a setting and a limit, as the text that `set_config` takes. For either, 0 means none. */
export function tighter({ bigint }: Statement, setting: string, limitMs: number): string {
  const present = `nullif(extract(epoch FROM current_setting('${setting}')::interval) * 1000, 0)`;
  return `coalesce(least(${present}, nullif(${bigint(limitMs)}, 0)), 0)::bigint::text`;
}

/** Columns that set two of the limits. They end with the transaction, so they work behind PgBouncer. */
export function limitColumns(statement: Statement, { statementMs, idleMs }: ServerLimits): string {
  const set = (setting: string, limitMs: number): string =>
    `set_config('${setting}', ${tighter(statement, setting, limitMs)}, true)`;
  return `${set('statement_timeout', statementMs)} AS statement, ${set('idle_in_transaction_session_timeout', idleMs)} AS idle`;
}

/** The statements with which the module opens its transactions and watches them. */
export class TransactionQueries {
  constructor(private readonly sql: SqlClient) {}

  /** Sets the limits, and gives the transaction's id. */
  async begin(tx: unknown, limits: ServerLimits): Promise<string> {
    const { id } = await this.sql.row<{ id: string }>(
      (statement) => `
        SELECT txid_current()::text AS id, ${limitColumns(statement, limits)},
          set_config('lock_timeout', ${tighter(statement, 'lock_timeout', limits.statementMs)}, true) AS lock`,
      tx,
    );
    return id;
  }

  async idOf(tx: unknown): Promise<string> {
    return (await this.sql.row<{ id: string }>(() => 'SELECT txid_current()::text AS id', tx)).id;
  }

  /**
   * Makes the transaction's `COMMIT` fail, which is when the server runs a held cursor's query. After a statement that
   * fails at once, the server would roll back too, but most libraries would report a commit.
   */
  async failCommit(tx: unknown): Promise<void> {
    const name = `warren_${randomBytes(8).toString('hex')}`;
    await this.sql.rows(
      () => `DECLARE ${name} CURSOR WITH HOLD FOR SELECT current_setting('${DOOMED_COMMIT}')`,
      tx,
    );
  }

  async hasCommitted(id: string): Promise<boolean> {
    const { status } = await this.sql.row<{ status: string | null }>(
      ({ bigint }) => `SELECT txid_status(${bigint(id)}) AS status`,
    );
    return status === 'committed';
  }

  /** Whether the server is running a statement of this transaction. Where it hides a session's state, it may be. */
  async isBusy(id: string): Promise<boolean> {
    const rows = await this.sql.rows(
      ({ bigint }) => `
        SELECT 'busy' AS state FROM pg_stat_activity
        WHERE backend_xid::text = (${bigint(id)} % 4294967296)::text AND coalesce(state, '') NOT LIKE 'idle%'`,
    );
    return rows.length > 0;
  }
}
