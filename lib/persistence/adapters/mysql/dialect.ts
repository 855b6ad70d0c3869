import { type Dialect, type Ending, someCause } from '../dialect.js';
import { effectOf } from './effect.js';

/** Prisma keeps the server's number as text. */
const errnoOf = ({ errno, originalCode }: Record<string, unknown>): number => Number(errno ?? originalCode);

/** Whether an error, or one that it wraps, has one of the server's error numbers. */
export function hasErrno(error: unknown, ...numbers: number[]): boolean {
  return someCause(error, (fields) => numbers.includes(errnoOf(fields)));
}

/** A deadlock, a row that has changed since MariaDB's snapshot, and a commit that a cluster has refused. */
const CONFLICTS = [1213, 1020, 3101];
const LOCK_TIMEOUT = 1205;
const LOCK_TABLE_FULL = 1206;
/** MariaDB's and MySQL's. */
const STATEMENT_TIMEOUTS = [1969, 3024];
export const NO_SUCH_SAVEPOINT = 1305;
export const READ_ONLY_TRANSACTION = 1792;
const READ_ONLY_MODE = 1836;
/** The server also gives this for options other than `read_only`. */
const OPTION_PREVENTS_STATEMENT = 1290;
/** A shutdown, a packet that is too large, MariaDB's and MySQL's `KILL`, and `wait_timeout`. */
const SESSION_ENDS = [1053, 1153, 1927, 3169, 4031];

/** Marks the module's refusal of a statement that follows a failed one. */
export const AFTER_FAILURE = Symbol('after failure');

function endingOf(sql: string): Ending {
  const { kind } = effectOf(sql);
  if (kind === 'rollback') return kind;
  return kind === 'commit' || kind === 'begin' ? 'commit' : undefined;
}

export const mysqlDialect: Dialect = {
  name: 'mysql',
  endingOf,
  hasRolledBack: () => false,
  // Node's numbers are negative, and those of the mariadb driver start at 45000.
  isServerError: (error) => someCause(error, (fields) => errnoOf(fields) >= 1000 && errnoOf(fields) < 45_000),
  isConflict: (error) => hasErrno(error, ...CONFLICTS),
  isLockTimeout: (error) => hasErrno(error, LOCK_TIMEOUT),
  isStatementTimeout: (error) => hasErrno(error, ...STATEMENT_TIMEOUTS),
  // A lock timeout ends the transaction under `innodb_rollback_on_timeout`.
  mayEndTransaction: (error) => hasErrno(error, ...CONFLICTS, LOCK_TIMEOUT, LOCK_TABLE_FULL),
  isAfterFailure: (error) => someCause(error, (fields) => AFTER_FAILURE in fields),
  isReadOnly: (error) =>
    hasErrno(error, READ_ONLY_TRANSACTION, READ_ONLY_MODE) ||
    someCause(
      error,
      (fields) =>
        errnoOf(fields) === OPTION_PREVENTS_STATEMENT &&
        /read.only/.test(String(fields.originalMessage ?? fields.message)),
    ),
  isSessionEnd: (error) =>
    hasErrno(error, ...SESSION_ENDS) || someCause(error, ({ fatal }) => fatal === true),
};

/** Turns a driver's result into what `Database.query` gives. */
export const rowsOf = (result: unknown): readonly unknown[] => (Array.isArray(result) ? result : [result]);

/** For a library that has to know this before it runs one of the module's statements. */
export const givesRows = (sql: string): boolean => /^[\s(]*(?:select|with|show)\b/i.test(sql);
