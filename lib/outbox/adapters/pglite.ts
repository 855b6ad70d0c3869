import { adapt, hasMethods, type Loan, requireClient, transactionEnded } from './adapter.js';
import type { AdapterOptions, Database } from './database.js';

/** Kept from load time, so that a test's fake timers do not stop the database. */
const { setImmediate } = globalThis;

/** The part of `PGlite` and its `Transaction` that runs statements. */
export interface PGliteQueryable {
  query(sql: string, values?: any[]): Promise<{ rows: unknown[] }>;
}

/**
 * For PGlite, the PostgreSQL that runs inside the process. A transaction is what `db.transaction` gives.
 * PGlite has one session, so a statement on `db` itself waits until the open transaction has ended.
 */
export function fromPGlite(
  db: PGliteQueryable & {
    transaction(work: (tx: any) => Promise<unknown>): Promise<unknown>;
    isInTransaction?(): boolean;
  },
  options: AdapterOptions<PGliteQueryable> = {},
): Database<PGliteQueryable> {
  requireClient(hasMethods(db, 'query', 'exec', 'transaction'), 'fromPGlite', 'a PGlite instance');
  return adapt<PGliteQueryable>(
    'fromPGlite',
    {
      async query(sql, values, tx) {
        // PGlite answers without I/O, so a busy relay would keep timers and sockets from their turn.
        if (!tx) await new Promise(setImmediate);
        return (await (tx ?? db).query(sql, [...values])).rows;
      },
      // A handle whose callback threw is not marked as closed.
      isTransaction: (tx) =>
        hasMethods(tx, 'query', 'rollback') &&
        !(tx as { closed: boolean }).closed &&
        db.isInTransaction?.() !== false,
      transaction: (work) => db.transaction(work),
      lend,
    },
    options,
  );
}

function lend(tx: PGliteQueryable): Loan<PGliteQueryable> {
  const refuse = (): Promise<never> => Promise.reject(transactionEnded());
  const revoke = (): void =>
    void Object.assign(tx, { query: refuse, exec: refuse, sql: refuse, rollback: refuse });
  return { handle: tx, fail: revoke, end: revoke };
}
