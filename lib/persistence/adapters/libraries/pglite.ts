import {
  adapt,
  type AdapterOptions,
  type Database,
  hasMethods,
  nextTurn,
  requireClient,
} from '../adapter.js';
import { borrower, type Loan, outlivedRollback } from '../loan.js';
import { postgresDialect } from '../postgres/dialect.js';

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
    {
      name: 'fromPGlite',
      dialect: postgresDialect,
      async query(sql, values, tx) {
        // PGlite answers without I/O, so a busy relay would keep timers and sockets from their turn.
        if (!tx) await nextTurn();
        return (await (tx ?? db).query(sql, [...values])).rows;
      },
      // A handle whose callback threw is not marked as closed.
      isTransaction: (tx) =>
        hasMethods(tx, 'query', 'rollback') &&
        !(tx as { closed: boolean }).closed &&
        db.isInTransaction?.() !== false,
      transaction: (work) => db.transaction(work),
      findPool: () => undefined,
      isEmbedded: true,
      guard: (tx, loan) => guard(db, tx, loan),
    },
    options,
  );
}

type Methods = Record<string, (...args: unknown[]) => Promise<unknown>>;

const barred = new WeakSet<object>();

function guard(db: object, tx: object, loan: Loan): void {
  const sqlOf = {
    query: String,
    exec: String,
    sql: (parts: unknown) => (parts as string[]).join(' '),
    rollback: () => 'ROLLBACK',
  };
  for (const [name, read] of Object.entries(sqlOf))
    wrap(tx, name, (call, first) => loan.send(read(first), call));
  if (!loan.isInContext || barred.has(db)) return;
  barred.add(db);
  for (const name of ['query', 'exec', 'transaction'])
    wrap(db, name, (call) => (borrower.getStore()?.barsPool ? Promise.reject(outlivedRollback()) : call()));
}

function wrap(
  target: object,
  name: string,
  around: (call: () => Promise<unknown>, first: unknown) => Promise<unknown>,
): void {
  const method = (target as Methods)[name];
  if (method) (target as Methods)[name] = (...args) => around(() => method.apply(target, args), args[0]);
}
