/** The fields under which drivers and ORMs keep the error that they wrap. */
const WRAPPED = ['cause', 'driverError', 'meta', 'driverAdapterError'];
const MAX_DEPTH = 6;

/** Whether an error, or one that it wraps, has an SQLSTATE that matches. */
function hasState(error: unknown, states: RegExp, depth: number = 0): boolean {
  if (typeof error !== 'object' || error === null || depth > MAX_DEPTH) return false;
  const fields = error as Record<string, unknown>;
  return (
    [fields.code, fields.originalCode].some((code) => typeof code === 'string' && states.test(code)) ||
    WRAPPED.some((name) => hasState(fields[name], states, depth + 1))
  );
}

/** The server has answered with an error of its own. Node's codes, such as `EPIPE`, are no SQLSTATE. */
export const isServerError = (error: unknown): boolean => hasState(error, /^(\d\w|F0|HV|P0|XX)\w{3}$/);

/** A serialization failure or a deadlock, after which the same transaction may succeed. */
export const isConflict = (error: unknown): boolean => hasState(error, /^(40001|40P01)$/);

export const isLockTimeout = (error: unknown): boolean => hasState(error, /^55P03$/);

/** The statement was refused only because an earlier one of its transaction had failed. */
export const isAfterFailure = (error: unknown): boolean => hasState(error, /^25P02$/);

export const isReadOnly = (error: unknown): boolean => hasState(error, /^25006$/);

/** The server has ended the session: it is stopping, an operator killed it, or it was idle for too long. */
export const isSessionEnd = (error: unknown): boolean => hasState(error, /^(57P0[1-5]|25P0[34]|0800[0-7])$/);

/** Stands in the error of an app's own `COMMIT` that the module has made fail. */
export const DOOMED_COMMIT = 'outbox.transaction has failed inside this transaction, so it cannot commit';

/** Comments, strings, quoted names and dollar quotes, inside which a semicolon or a keyword means nothing. */
const INERT =
  /--[^\n]*|\/\*[^]*?(?:\*\/|$)|\bE'(?:[^'\\]+|\\[^]|'')*'?|'[^']*'?|"[^"]*"?|(?<![\w$])(\$(?:[a-z_]\w*)?\$)[^]*?(?:\1|$)/gi;
const MENTIONS_END = /\b(?:commit|end|rollback|abort|prepare)\b/i;
const COMMIT = /^(?:commit|end|prepare\s+transaction)\b/i;
const ROLLBACK = /^(?:abort|rollback(?!(?:\s+(?:work|transaction))?\s+to\b))\b/i;

/**
 * Says whether SQL ends its transaction. `'rollback'` is for a text that does nothing else. Any other way to end it
 * may make a write last, and is a `'commit'`.
 */
export function endingOf(sql: string): 'commit' | 'rollback' | undefined {
  if (!MENTIONS_END.test(sql)) return undefined;
  const statements = sql
    .replace(INERT, ' ')
    .split(';')
    .map((statement) => statement.trim())
    .filter(Boolean);
  if (!statements.some((statement) => COMMIT.test(statement) || ROLLBACK.test(statement))) return undefined;
  return statements.every((statement) => ROLLBACK.test(statement)) ? 'rollback' : 'commit';
}
