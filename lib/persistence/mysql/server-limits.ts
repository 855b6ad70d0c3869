import type { ServerLimits } from '../adapters/session.js';

/** The wait for another transaction that has the same message. Its process may be frozen, and the server has no shorter one. */
const DUPLICATE_WAIT_SECONDS = 1;

/** Each server runs only the comment that is meant for it. */
const onMysql = (part: string): string => `/*!80000 ${part} */`;
const onMariadb = (part: string): string => `/*M! ${part} */`;

/** Joins one assignment for each of the settings. They are the session's, since MySQL has none that end with a transaction. */
function assignments(assign: (setting: string, unitMs: number) => string): string {
  const shared = ['wait_timeout', 'lock_wait_timeout', 'innodb_lock_wait_timeout'];
  return `SET ${shared.map((setting) => assign(setting, 1000)).join(', ')}
    ${onMysql(`, ${assign('max_execution_time', 1)}`)} ${onMariadb(`, ${assign('max_statement_time', 1000)}`)}`;
}

/** The lower of a value and a limit. For either, 0 means none. MySQL refuses a number that may have a sign. */
function tighter(value: string, limitMs: number, unitMs: number): string {
  const limit = Math.ceil(limitMs / unitMs);
  return limit > 0 ? `IF(${value} > 0 AND ${value} < ${limit}, ${value}, CAST(${limit} AS UNSIGNED))` : value;
}

/**
 * Keeps the session's own settings in variables, unless they are there already, and tightens them. With `isRecording`,
 * it also does what `BEFORE_RECORDING` does.
 */
export function setLimits(
  { statementMs, idleMs }: ServerLimits,
  isRecording: boolean,
  isSaved: boolean = false,
): string {
  return assignments((setting, unitMs) => {
    const value = isSaved ? `@warren_${setting}` : `@@SESSION.${setting}`;
    const limit =
      isRecording && setting === 'innodb_lock_wait_timeout'
        ? DUPLICATE_WAIT_SECONDS
        : tighter(value, setting === 'wait_timeout' ? idleMs : statementMs, unitMs);
    return `@warren_${setting} = ${value}, SESSION ${setting} = ${limit}`;
  });
}

export const BEFORE_RECORDING = `SET SESSION innodb_lock_wait_timeout = ${DUPLICATE_WAIT_SECONDS}`;

export const afterRecording = ({ statementMs }: ServerLimits): string =>
  `SET SESSION innodb_lock_wait_timeout = ${tighter('@warren_innodb_lock_wait_timeout', statementMs, 1000)}`;

export const UNDO_LIMITS = assignments((setting) => `SESSION ${setting} = @warren_${setting}`);

export const setIdleLimit = (idleMs: number): string =>
  `SET @warren_wait_timeout = @@SESSION.wait_timeout, SESSION wait_timeout = ${tighter('@@SESSION.wait_timeout', idleMs, 1000)}`;

export const UNDO_IDLE_LIMIT = 'SET SESSION wait_timeout = @warren_wait_timeout';
