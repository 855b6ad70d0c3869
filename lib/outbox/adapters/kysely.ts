import { adapt, hasMethods, requireClient } from './adapter.js';
import type { AdapterOptions, Database } from './database.js';

/** The part of `Kysely` and its `Transaction` that runs statements. */
export interface KyselyQueryable {
  readonly isTransaction: boolean;
  executeQuery(query: any): Promise<{ rows: unknown[] }>;
}

/** For Kysely. A transaction is what `db.transaction().execute` or `db.startTransaction()` gives. */
export function fromKysely(
  db: KyselyQueryable & { transaction(): { execute(work: (tx: any) => Promise<unknown>): Promise<unknown> } },
  options: AdapterOptions<KyselyQueryable> = {},
): Database<KyselyQueryable> {
  requireClient(hasMethods(db, 'executeQuery', 'transaction'), 'fromKysely', 'a Kysely instance');
  return adapt<KyselyQueryable>(
    'fromKysely',
    {
      async query(sql, parameters, tx) {
        // This is what `CompiledQuery.raw` makes.
        const query = { kind: 'RawNode', sqlFragments: [sql], parameters: [] };
        return (await (tx ?? db).executeQuery({ sql, parameters, query, queryId: { queryId: 'warren' } }))
          .rows;
      },
      isTransaction: (tx) => hasMethods(tx, 'executeQuery') && (tx as KyselyQueryable).isTransaction,
      transaction: (work) => db.transaction().execute(work),
    },
    options,
  );
}
