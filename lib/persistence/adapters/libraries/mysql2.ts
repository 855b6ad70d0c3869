import { adapt, type AdapterOptions, type Database, hasMethods, requireClient } from '../adapter.js';
import { mysqlDialect, rowsOf } from '../mysql/dialect.js';
import { isInMysql2Transaction, mysql2Request } from '../mysql/mysql2-connection.js';
import { mysql2PoolOf, watchMysql2Pool } from '../mysql/mysql2-pool.js';
import { plainTransaction } from './plain-transaction.js';

/** The part of mysql2's pools and connections that runs statements. */
export interface Mysql2Queryable {
  query(sql: any, values?: any): any;
  execute(sql: any, values?: any): any;
}

interface PromisePool extends Mysql2Queryable {
  escape(value: unknown): string;
  getConnection(): Promise<Mysql2Queryable & { release(): void }>;
}

/** Gives the promise API of a pool or a connection. */
function promised<Handle>(handle: unknown): Handle {
  return hasMethods(handle, 'promise') ? (handle as { promise(): Handle }).promise() : (handle as Handle);
}

/**
 * For `mysql2`, on MySQL or MariaDB. A transaction is a connection on which `beginTransaction` has run. The pool and the
 * app's connections may be of the promise API or of the callback API. The module's own transactions are of the promise API.
 */
export function fromMysql2(
  pool: Mysql2Queryable & { getConnection(...args: any[]): unknown },
  options: AdapterOptions<Mysql2Queryable> = {},
): Database<Mysql2Queryable> {
  const core = mysql2PoolOf(pool);
  requireClient(core, 'fromMysql2', 'a pool, as createPool gives it');
  const watched = watchMysql2Pool(core);
  const root = promised<PromisePool>(pool);
  return adapt<Mysql2Queryable>(
    {
      name: 'fromMysql2',
      dialect: mysqlDialect,
      query: async (sql, values, tx) =>
        rowsOf((await promised<Mysql2Queryable>(tx ?? root).query(mysql2Request(root, sql, values)))[0]),
      isTransaction: isInMysql2Transaction,
      transaction: async (work) => plainTransaction(await root.getConnection(), work),
      findPool: () => watched,
    },
    options,
  );
}
