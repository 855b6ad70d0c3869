import {
  adapt,
  type AdapterOptions,
  type Database,
  hasMethods,
  type Library,
  requireClient,
} from '../adapter.js';
import { transactionEnded } from '../loan.js';
import { type BareDriver, mariadb, mysql2, pg } from './drivers.js';
import { type TarnPool, watchTarnPool } from './knex-pool.js';
import { watchDriverPool } from './pools.js';

/** The part of Knex, and of its transactions, that runs statements. */
export interface KnexQueryable {
  readonly isTransaction?: boolean;
  readonly client: unknown;
  raw(sql: string, ...bindings: any[]): PromiseLike<any>;
}

interface KnexClient {
  readonly driverName: string;
  readonly config: { readonly connectionPool?: unknown };
  readonly pool?: TarnPool;
  acquireConnection(): Promise<unknown>;
}

const DRIVERS: Partial<Record<string, BareDriver>> = { pg, mysql2, mariadb };

const clientOf = (handle: KnexQueryable): KnexClient => handle.client as KnexClient;

function isOpen(tx: unknown): boolean {
  const handle = tx as { isTransaction?: boolean; isCompleted?(): boolean } | undefined;
  return handle?.isTransaction === true && handle.isCompleted?.() === false;
}

/** For Knex. A transaction is what `knex.transaction` gives, or a savepoint inside one. */
export function fromKnex(
  knex: KnexQueryable & { transaction(work: (tx: any) => Promise<unknown>): PromiseLike<unknown> },
  options: AdapterOptions<KnexQueryable> = {},
): Database<KnexQueryable> {
  const isRoot = hasMethods(knex, 'raw', 'transaction') && !knex.isTransaction;
  requireClient(isRoot && knex.client, 'fromKnex', 'a Knex instance');
  return adapt<KnexQueryable>(
    { ...onKnex('fromKnex', () => knex), transaction: async (work) => knex.transaction(work) },
    options,
  );
}

/** What all libraries that are built on Knex share. `root` gives the instance that the library uses now. */
export function onKnex(name: string, root: () => KnexQueryable): Omit<Library<KnexQueryable>, 'transaction'> {
  const driver = DRIVERS[clientOf(root()).driverName];
  requireClient(driver, name, 'a client whose driver is pg, mysql2 or mariadb');
  const presentPool = (): TarnPool => {
    const { pool } = clientOf(root());
    if (!pool) throw new Error('the client has been destroyed, or has no connection settings');
    return pool;
  };
  return {
    name,
    dialect: driver.dialect,
    async query(sql, values, tx) {
      if (tx) {
        const connection = await clientOf(tx).acquireConnection();
        if (!isOpen(tx)) throw transactionEnded();
        return driver.query(connection, sql, values);
      }
      // The client's own method would log a stack for each failure during an outage.
      const pool = presentPool();
      const connection = await pool.acquire().promise;
      return driver.query(connection, sql, values).finally(() => pool.release(connection));
    },
    isTransaction: isOpen,
    findPool() {
      const pool = presentPool();
      if (!hasMethods(pool, 'numFree')) return watchDriverPool(clientOf(root()).config.connectionPool);
      return watchTarnPool(pool, driver, () => clientOf(root()).pool !== pool);
    },
  };
}
