/** `'rollback'` is for a text that does nothing else. Any other way to end a transaction may make a write last. */
export type Ending = 'commit' | 'rollback' | undefined;

/** How one kind of server ends transactions, and what its errors mean. */
export interface Dialect {
  readonly name: 'postgres' | 'mysql';
  /** Says whether SQL ends its transaction. */
  readonly endingOf: (sql: string) => Ending;
  /** Whether the driver's result for a commit says that the server has rolled back instead. */
  readonly hasRolledBack: (result: unknown) => boolean;
  /** The server has answered with an error of its own. */
  readonly isServerError: (error: unknown) => boolean;
  /** A serialization failure or a deadlock, after which the same transaction may succeed. */
  readonly isConflict: (error: unknown) => boolean;
  readonly isLockTimeout: (error: unknown) => boolean;
  /** The server has stopped a statement at its time limit. */
  readonly isStatementTimeout: (error: unknown) => boolean;
  /** The server may have rolled the whole transaction back with this error, and left it. */
  readonly mayEndTransaction: (error: unknown) => boolean;
  /** The statement was refused only because an earlier one of its transaction had failed. */
  readonly isAfterFailure: (error: unknown) => boolean;
  readonly isReadOnly: (error: unknown) => boolean;
  /** The session has ended: the server is stopping, an operator killed it, it was idle for too long, or a pooler lost it. */
  readonly isSessionEnd: (error: unknown) => boolean;
}

/** Stands in the error of an app's own commit that the module has made fail. */
export const DOOMED_COMMIT = 'outbox.transaction has failed inside this transaction, so it cannot commit';

/** The fields under which drivers and ORMs keep the error that they wrap. */
const WRAPPED = ['cause', 'driverError', 'meta', 'driverAdapterError', 'original', 'previous'];
const MAX_DEPTH = 6;

/** Whether an error, or one that it wraps, passes the test. */
export function someCause(
  error: unknown,
  test: (fields: Record<string, unknown>) => boolean,
  depth: number = 0,
): boolean {
  if (typeof error !== 'object' || error === null || depth > MAX_DEPTH) return false;
  const fields = error as Record<string, unknown>;
  return test(fields) || WRAPPED.some((name) => someCause(fields[name], test, depth + 1));
}

/** Splits a text that has no comments and strings left. */
export const statementsIn = (sql: string): string[] =>
  sql
    .split(';')
    .map((statement) => statement.trim())
    .filter(Boolean);
