import type { ServerLimits } from '../adapters/session.js';
import type { Statement } from './sql-client.js';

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
