/** A statement's parameter. Every statement casts its parameters, so a client needs to know no types. */
export type SqlValue = string | number | Buffer | null;

export interface TransactionLimits {
  /** Aborts when the handler has timed out or lost its message. */
  readonly signal: AbortSignal;
  /** The handler's timeout, for a client that has a transaction timeout of its own. 0 means none. */
  readonly timeoutMs: number;
}

/** How the outbox reaches PostgreSQL. `Tx` is the handle of an open transaction in your database library. */
export interface Database<Tx = unknown> {
  /** Runs one statement, whose parameters are `$1`, `$2` and so on, and gives its rows. Without `tx` it uses the pool. */
  query(sql: string, values: readonly SqlValue[], tx?: Tx): Promise<readonly unknown[]>;
  /**
   * Runs `work` in a new transaction. It commits when `work` resolves, and rolls back when `work` rejects, which it does
   * as soon as `signal` aborts. The handler may still be running then, so the handle must refuse all later statements.
   */
  transaction<T>(work: (tx: Tx) => Promise<T>, limits: TransactionLimits): Promise<T>;
  /** Whether `tx` is a transaction that is still open, and not the pool or the root client. */
  isTransaction(tx: unknown): boolean;
}

export interface AdapterOptions<Tx> {
  /**
   * Opens the module's transactions in place of the adapter, for example to set an isolation level. It must open a new
   * transaction on the adapter's own client. Code that outlives a rollback is then refused every connection of that
   * client, since a library that keeps transactions in an async context would open a new one for it.
   *
   * @example
   * fromTypeOrm(source, { transaction: (work) => source.transaction('SERIALIZABLE', work) })
   */
  transaction?: (work: (tx: Tx) => Promise<unknown>, limits: TransactionLimits) => Promise<unknown>;
}
