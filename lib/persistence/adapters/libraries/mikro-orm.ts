import { adapt, type AdapterOptions, type Database, hasMethods, requireClient } from '../adapter.js';
import { transactionEnded } from '../loan.js';
import { type KnexQueryable, onKnex } from './knex.js';

/** The part of MikroORM's `EntityManager` that a transaction needs. */
export interface MikroOrmManager {
  flush(): Promise<void>;
  isInTransaction(): boolean;
  transactional(work: (em: any) => Promise<unknown>): Promise<unknown>;
}

interface Manager extends MikroOrmManager {
  readonly config: { get(key: string): unknown };
  fork(): Manager;
  getContext(validate: false): Manager;
  getTransactionContext(): KnexQueryable | undefined;
  getConnection(type: 'write'): { getKnex(): KnexQueryable };
}

/**
 * For MikroORM 6. A transaction is the `EntityManager` that `em.transactional` gives, or one on which `begin` has run.
 * The injected `EntityManager` and its repositories join the module's transactions, whose changes are flushed before
 * the commit. Inside `em.transactional`, `outbox.in` takes the injected one too, and `outbox.transaction` joins.
 */
export function fromMikroOrm<Tx extends MikroOrmManager>(
  orm: { readonly em: Tx },
  options: AdapterOptions<Tx> = {},
): Database<Tx> {
  const root = orm?.em as unknown as Manager;
  const isUsable = hasMethods(root, 'transactional', 'getKnex') && !root.config.get('disableTransactions');
  requireClient(
    isUsable,
    'fromMikroOrm',
    'a MikroORM 6 instance for an SQL database, without disableTransactions',
  );
  const knex = onKnex('fromMikroOrm', () => root.getConnection('write').getKnex());
  const resolve = (em: unknown): Tx => (isManager(em) ? em.getContext(false) : em) as Tx;
  const isTransaction = (em: unknown): boolean =>
    isManager(em) && knex.isTransaction(em.getTransactionContext());
  return adapt<Tx>(
    {
      name: knex.name,
      dialect: knex.dialect,
      findPool: (clock) => knex.findPool(clock),
      async query(sql, values, em) {
        const tx = (em as Manager | undefined)?.getTransactionContext();
        if (em && !tx) throw transactionEnded();
        return knex.query(sql, values, tx);
      },
      isTransaction,
      transaction(work) {
        // The entities of a request take part, as in `em.transactional`. Those of the global manager are everybody's.
        const present = root.getContext(false);
        return (present === root || present.isInTransaction() ? present.fork() : present).transactional(work);
      },
      ambient: () => [resolve(root)].find(isTransaction),
      resolve,
      flush: (em) => em.flush(),
    },
    options,
  );
}

const isManager = (value: unknown): value is Manager =>
  hasMethods(value, 'getContext', 'getTransactionContext');
