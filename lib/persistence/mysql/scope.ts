import type { SqlClient, Write } from './sql-client.js';

/** One transaction on the server, which MySQL gives no id that a statement could check. It is one object while it lasts. */
export interface TransactionScope {
  /** What `TransactionStore.idOf` gives. */
  readonly id: string;
  /** As `SqlClient.change`, but it runs nothing and gives `undefined` once the transaction has ended, as by a deadlock. */
  change(write: Write): Promise<number | undefined>;
  /**
   * Runs `step` inside the transaction, after all of its work and just before its `COMMIT`, which fails if `step` does.
   * It is missing where the module cannot see the commit coming.
   */
  readonly beforeCommit?: (step: (sql: SqlClient, tx: unknown) => Promise<void>) => void;
}

/** Gives the transaction that a handle stands for now. The answers for one handle come in order. */
export type ScopeFinder = (tx: unknown) => Promise<TransactionScope>;
