import { adapt, type AdapterOptions, type Database, hasMethods, requireClient } from '../adapter.js';
import { mysqlDialect } from '../mysql/dialect.js';
import { guardedMysql2Connection, isInMysql2Transaction, queryMysql2 } from '../mysql/mysql2-connection.js';
import { mysql2PoolOf, watchMysql2Pool } from '../mysql/mysql2-pool.js';
import { plainTransaction } from './plain-transaction.js';

/** The part of mysql2's pools and connections that runs statements. */
export interface Mysql2Queryable {
  query(sql: any, values?: any): any;
  execute(sql: any, values?: any): any;
}

interface PromisePool extends Mysql2Queryable {
  getConnection(): Promise<Mysql2Queryable & { release(): void }>;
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
  const root = (hasMethods(pool, 'promise') ? core.promise() : pool) as PromisePool;
  return adapt<Mysql2Queryable>(
    {
      name: 'fromMysql2',
      dialect: mysqlDialect,
      // The promise API would take a stack trace for each statement.
      query: (sql, values, tx) => queryMysql2(tx ? guardedMysql2Connection(tx) : core, sql, values),
      isTransaction: isInMysql2Transaction,
      // Under MariaDB's `sql_mode = ORACLE`, `BEGIN` opens a block.
      transaction: async (work) => plainTransaction(await root.getConnection(), work, 'START TRANSACTION'),
      findPool: () => watched,
    },
    options,
  );
}
