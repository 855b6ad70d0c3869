import { adapt, type AdapterOptions, type Database, hasMethods, requireClient } from '../adapter.js';
import { postgresDialect } from '../postgres/dialect.js';
import type { PgClient } from '../postgres/pg-client.js';
import { isPgPool, type PgPool, watchPgPool } from '../postgres/pg-pool.js';
import { evaluateOn } from '../postgres/prepared-statements.js';
import { plainTransaction } from './plain-transaction.js';

/** The part of pg's `Pool` and `PoolClient` that runs statements. */
export interface PgQueryable {
  query(sql: string, values?: any[]): Promise<{ rows: any[] }>;
}

interface Client extends PgQueryable {
  getTransactionStatus?(): string | null;
  release(): void;
}

/** For `pg`. A transaction is a client on which `BEGIN` has run. */
export function fromPg(
  pool: PgQueryable & { connect(): Promise<unknown>; readonly idleCount: number },
  options: AdapterOptions<PgQueryable> = {},
): Database<PgQueryable> {
  requireClient(isPgPool(pool), 'fromPg', 'a Pool');
  const watched = watchPgPool(pool as unknown as PgPool);
  return adapt<PgQueryable>(
    {
      name: 'fromPg',
      dialect: postgresDialect,
      query: async (sql, values, tx) => (await (tx ?? pool).query(sql, [...values])).rows,
      evaluate: (expression, values, tx) => evaluateOn(pool, tx as unknown as PgClient, expression, values),
      // An older pg does not know its status. The outbox's statements then find it out from the server.
      isTransaction: (tx) =>
        hasMethods(tx, 'query', 'escapeLiteral') &&
        (!(tx as Client).getTransactionStatus || (tx as Client).getTransactionStatus?.() === 'T'),
      transaction: (work) => pool.connect().then((client) => plainTransaction(client as Client, work)),
      findPool: () => watched,
    },
    options,
  );
}
