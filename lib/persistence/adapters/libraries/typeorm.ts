import { adapt, type AdapterOptions, type Database, hasMethods, requireClient } from '../adapter.js';
import { mysqlDialect, rowsOf } from '../mysql/dialect.js';
import { postgresDialect } from '../postgres/dialect.js';
import { watchDriverPool } from './pools.js';

/** The part of TypeORM's `DataSource` and `EntityManager` that runs statements. */
export interface TypeOrmQueryable {
  query(sql: string, values?: any[]): Promise<any>;
}

interface QueryRunner {
  readonly isTransactionActive: boolean;
  readonly isReleased: boolean;
}

/** Where the drivers keep the primary's pool: PostgreSQL's, MySQL's, and MySQL's with `replication`. */
interface Pools {
  readonly master?: unknown;
  readonly pool?: unknown;
  readonly poolCluster?: { readonly _nodes?: Record<string, { readonly pool: unknown }> };
}

const runnerOf = (tx: unknown): QueryRunner | undefined =>
  (tx as { queryRunner?: QueryRunner } | undefined)?.queryRunner;

/** For TypeORM. A transaction is the `EntityManager` that `source.transaction` gives, or a query runner's `manager`. */
export function fromTypeOrm<Tx extends TypeOrmQueryable>(
  source: TypeOrmQueryable & { readonly manager: Tx; transaction(...args: any[]): Promise<unknown> },
  options: AdapterOptions<Tx> = {},
): Database<Tx> {
  requireClient(hasMethods(source, 'query', 'transaction'), 'fromTypeOrm', 'a DataSource');
  const isMysql = /mysql|mariadb/.test((source as { options?: { type?: string } }).options?.type ?? '');
  return adapt<Tx>(
    {
      name: 'fromTypeOrm',
      dialect: isMysql ? mysqlDialect : postgresDialect,
      async query(sql, values, tx) {
        const result = (await (tx ?? source).query(sql, [...values])) as unknown[];
        if (isMysql) return rowsOf(result);
        // UPDATE and DELETE give [rows, count].
        return Array.isArray(result[0]) ? (result[0] as unknown[]) : result;
      },
      isTransaction: (tx) => runnerOf(tx)?.isTransactionActive === true && !runnerOf(tx)?.isReleased,
      transaction: (work) => source.transaction(work),
      findPool() {
        const { driver, isInitialized } = source as {
          driver?: Pools;
          isInitialized?: boolean;
        };
        if (isInitialized === false) throw new Error('the DataSource is not initialized');
        return watchDriverPool(driver?.master ?? driver?.pool ?? driver?.poolCluster?._nodes?.MASTER?.pool);
      },
    },
    options,
  );
}
