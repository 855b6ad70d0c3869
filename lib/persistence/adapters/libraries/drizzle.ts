import { adapt, type AdapterOptions, type Database, hasMethods, requireClient } from '../adapter.js';
import { mysqlDialect, rowsOf } from '../mysql/dialect.js';
import { isInMysql2Transaction } from '../mysql/mysql2-connection.js';
import { mysql2PoolOf } from '../mysql/mysql2-pool.js';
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

/** For Drizzle on a pool of `pg` or `mysql2`. A transaction is what `db.transaction` gives. */
export function fromDrizzle(
  db: DrizzleQueryable & { transaction(work: (tx: any) => Promise<unknown>): Promise<unknown> },
  options: AdapterOptions<DrizzleQueryable> = {},
): Database<DrizzleQueryable> {
  const expected = 'a Drizzle database that has a pool, for PostgreSQL or of mysql2';
  requireClient(hasMethods(db, 'execute', 'transaction'), 'fromDrizzle', expected);
  const isMysql =
    (db as { dialect?: { escapeName?(name: string): string } }).dialect?.escapeName?.('a') === '`a`';
  const client = sessionOf(db)?.client;
  // On a single connection, the relay's statements would run inside the app's transactions.
  requireClient(
    isMysql ? mysql2PoolOf(client) : !hasMethods(client, 'escapeLiteral'),
    'fromDrizzle',
    expected,
  );
  return adapt<DrizzleQueryable>(
    {
      name: 'fromDrizzle',
      dialect: isMysql ? mysqlDialect : postgresDialect,
      async query(sql, values, tx) {
        // Drizzle asks a statement for its text and parameters, so none of its classes has to be imported.
        const statement = { toQuery: () => ({ sql, params: [...values] }) };
        try {
          const result = await (tx ?? db).execute({ getSQL: () => statement });
          if (isMysql) return rowsOf((result as unknown[])[0]);
          return Array.isArray(result) ? (result as unknown[]) : (result as { rows: unknown[] }).rows;
        } catch (error) {
          // The message of Drizzle's wrapper lists the parameters, and so the payload.
          throw (error as Error).cause ?? error;
        }
      },
      isTransaction: (tx) =>
        hasMethods(tx, 'execute', 'rollback') &&
        (isMysql
          ? isInMysql2Transaction(sessionOf(tx)?.client)
          : (sessionOf(tx)?.client.getTransactionStatus?.() ?? 'T') === 'T'),
      transaction: (work) => db.transaction(work),
      findPool: () => watchDriverPool(client),
    },
    options,
  );
}
