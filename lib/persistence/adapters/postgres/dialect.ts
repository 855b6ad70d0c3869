import { type Dialect, type Ending, someCause, statementsIn } from '../dialect.js';

/** Tests whether an error, or one that it wraps, has an SQLSTATE that matches. */
const hasState =
  (states: RegExp) =>
  (error: unknown): boolean =>
    someCause(error, ({ code, originalCode }) =>
      [code, originalCode].some((state) => typeof state === 'string' && states.test(state)),
    );

const hasEndingState = hasState(/^(57P0[1-5]|25P0[34]|0800[0-7])$/);

/**
 * PgBouncer reports a lost server and its own timeouts with the state of a malformed statement, so only their severity
 * tells them apart. The states are needed too, since a server may translate the severity.
 */
const isFatal = (error: unknown): boolean =>
  someCause(error, ({ severity }) => severity === 'FATAL' || severity === 'PANIC');

/** Comments, strings, quoted names and dollar quotes, inside which a semicolon or a keyword means nothing. */
const INERT =
  /--[^\n]*|\/\*[^]*?(?:\*\/|$)|\bE(?:'[^]*?(?:(?<!\\)(?:\\\\)*'|$))+|'[^']*'?|"[^"]*"?|(?<![\w$])(\$(?:[a-z_]\w*)?\$)[^]*?(?:\1|$)/gi;
const MENTIONS_END = /\b(?:commit|end|rollback|abort|prepare)\b/i;
const COMMIT = /^(?:commit|end|prepare\s+transaction)\b/i;
const ROLLBACK = /^(?:abort|rollback(?!(?:\s+(?:work|transaction))?\s+to\b))\b/i;

function endingOf(sql: string): Ending {
  if (!MENTIONS_END.test(sql)) return undefined;
  const statements = statementsIn(sql.replace(INERT, ' '));
  if (!statements.some((statement) => COMMIT.test(statement) || ROLLBACK.test(statement))) return undefined;
  return statements.every((statement) => ROLLBACK.test(statement)) ? 'rollback' : 'commit';
}

export const postgresDialect: Dialect = {
  name: 'postgres',
  endingOf,
  hasRolledBack: (result) => (result as { command?: string } | undefined)?.command === 'ROLLBACK',
  // Node's codes, such as `EPIPE`, are no SQLSTATE.
  isServerError: hasState(/^(\d\w|F0|HV|P0|XX)\w{3}$/),
  isConflict: hasState(/^(40001|40P01)$/),
  isLockTimeout: hasState(/^55P03$/),
  isStatementTimeout: hasState(/^57014$/),
  mayEndTransaction: () => false,
  isAfterFailure: hasState(/^25P02$/),
  isReadOnly: hasState(/^25006$/),
  isSessionEnd: (error) => hasEndingState(error) || isFatal(error),
};
