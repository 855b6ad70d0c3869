import { adapt, hasMethods, type Loan, requireClient, transactionEnded } from './adapter.js';
import type { AdapterOptions, Database } from './database.js';

/** The part of TypeORM's `DataSource` and `EntityManager` that runs statements. */
export interface TypeOrmQueryable {
  query(sql: string, values?: any[]): Promise<any>;
}

interface QueryRunner {
  readonly isTransactionActive: boolean;
  readonly isReleased: boolean;
  transactionDepth: number;
  query: (sql: string, ...rest: unknown[]) => Promise<unknown>;
}

const runnerOf = (tx: unknown): QueryRunner | undefined =>
  (tx as { queryRunner?: QueryRunner } | undefined)?.queryRunner;

/** For TypeORM. A transaction is the `EntityManager` that `source.transaction` gives, or a query runner's `manager`. */
export function fromTypeOrm<Tx extends TypeOrmQueryable>(
  source: TypeOrmQueryable & { readonly manager: Tx; transaction(...args: any[]): Promise<unknown> },
  options: AdapterOptions<Tx> = {},
): Database<Tx> {
  requireClient(hasMethods(source, 'query', 'transaction'), 'fromTypeOrm', 'a DataSource');
  return adapt<Tx>(
    'fromTypeOrm',
    {
      async query(sql, values, tx) {
        const result = (await (tx ?? source).query(sql, [...values])) as unknown[];
        // UPDATE and DELETE give [rows, count].
        return Array.isArray(result[0]) ? (result[0] as unknown[]) : result;
      },
      isTransaction: (tx) => runnerOf(tx)?.isTransactionActive === true && !runnerOf(tx)?.isReleased,
      transaction: (work) => source.transaction(work),
      lend,
    },
    options,
  );
}

/** Repositories and query builders all run their statements through the transaction's one query runner. */
function lend<Tx>(tx: Tx): Loan<Tx> {
  const runner = runnerOf(tx) as QueryRunner;
  const depth = runner.transactionDepth;
  return {
    handle: tx,
    fail() {
      const query = runner.query.bind(runner);
      // Inside the handler's nested transaction, TypeORM would undo only the savepoint and release an open transaction.
      runner.transactionDepth = depth;
      runner.query = (sql, ...rest) =>
        sql.startsWith('ROLLBACK') ? query(sql, ...rest) : Promise.reject(transactionEnded());
    },
  };
}
