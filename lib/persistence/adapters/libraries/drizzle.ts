import { adapt, type AdapterOptions, type Database, hasMethods, requireClient } from '../adapter.js';
import { postgresDialect } from '../postgres/dialect.js';
import { watchDriverPool } from './pools.js';

/** The part of a Drizzle database, and of its transactions, that runs statements. */
export interface DrizzleQueryable {
  execute(query: any): PromiseLike<unknown>;
}

interface Session {
  client: { getTransactionStatus?(): string | null };
}

const sessionOf = (handle: unknown): Session | undefined => (handle as { session?: Session }).session;

/** For Drizzle on a `pg` pool. A transaction is what `db.transaction` gives. */
export function fromDrizzle(
  db: DrizzleQueryable & { transaction(work: (tx: any) => Promise<unknown>): Promise<unknown> },
  options: AdapterOptions<DrizzleQueryable> = {},
): Database<DrizzleQueryable> {
  // On a single pg client, the relay's statements would run inside the app's transactions.
  const isUsable =
    hasMethods(db, 'execute', 'transaction') && !hasMethods(sessionOf(db)?.client, 'escapeLiteral');
  requireClient(isUsable, 'fromDrizzle', 'a Drizzle database for PostgreSQL that has a pool');
  return adapt<DrizzleQueryable>(
    {
      name: 'fromDrizzle',
      dialect: postgresDialect,
      async query(sql, values, tx) {
        // Drizzle asks a statement for its text and parameters, so none of its classes has to be imported.
        const statement = { toQuery: () => ({ sql, params: [...values] }) };
        try {
          const result = await (tx ?? db).execute({ getSQL: () => statement });
          return Array.isArray(result) ? (result as unknown[]) : (result as { rows: unknown[] }).rows;
        } catch (error) {
          // The message of Drizzle's wrapper lists the parameters, and so the payload.
          throw (error as Error).cause ?? error;
        }
      },
      isTransaction: (tx) =>
        hasMethods(tx, 'execute', 'rollback') &&
        (sessionOf(tx)?.client.getTransactionStatus?.() ?? 'T') === 'T',
      transaction: (work) => db.transaction(work),
      findPool: () => watchDriverPool(sessionOf(db)?.client),
    },
    options,
  );
}
