import { adapt, type AdapterOptions, type Database, hasMethods, requireClient } from '../adapter.js';
import { transactionEnded } from '../loan.js';
import { type BareDriver, mariadb, mysql2, pg } from './drivers.js';
import { type SequelizePool, watchSequelizePool } from './sequelize-pool.js';

/** The part of Sequelize's `Transaction` by which it is recognised. */
export interface SequelizeTransaction {
  commit(): Promise<void>;
  afterCommit(hook: () => void): void;
}

interface Transaction extends SequelizeTransaction {
  readonly sequelize: unknown;
  readonly connection?: unknown;
  readonly finished?: string;
  readonly parent?: Transaction;
}

interface Sequelize {
  readonly options: { readonly native?: boolean };
  /** `_cls` is the namespace from `Sequelize.useCLS`. */
  readonly constructor: { readonly _cls?: { get(key: 'transaction'): Transaction | null | undefined } };
  readonly connectionManager: {
    readonly pool: SequelizePool & { readonly write?: SequelizePool };
    getConnection(options: { useMaster: true }): Promise<unknown>;
    releaseConnection(connection: unknown): void;
  };
}

const DRIVERS: Partial<Record<string, BareDriver>> = { postgres: pg, mysql: mysql2, mariadb };

/** Sequelize does not end a savepoint with the transaction around it. */
function isOpen(tx: unknown): tx is Transaction {
  if (!hasMethods(tx, 'commit', 'afterCommit')) return false;
  const { connection, finished, parent } = tx as Transaction;
  return connection !== undefined && !finished && (!parent || isOpen(parent));
}

/**
 * For Sequelize 6. A transaction is what `sequelize.transaction` gives. After `Sequelize.useCLS`, queries join the
 * module's transactions by themselves, and `outbox.transaction` joins the app's.
 */
export function fromSequelize(
  sequelize: { getDialect(): string; transaction(work: (tx: any) => Promise<unknown>): Promise<unknown> },
  options: AdapterOptions<SequelizeTransaction> = {},
): Database<SequelizeTransaction> {
  const inner = sequelize as unknown as Sequelize;
  const isUsable = hasMethods(sequelize, 'getDialect', 'transaction') && inner.connectionManager;
  const driver = isUsable && !inner.options.native && DRIVERS[sequelize.getDialect()];
  requireClient(
    driver,
    'fromSequelize',
    'a Sequelize 6 instance for postgres (not native), mysql or mariadb',
  );
  const { connectionManager: manager } = inner;
  return adapt<SequelizeTransaction>(
    {
      name: 'fromSequelize',
      dialect: driver.dialect,
      async query(sql, values, tx) {
        if (isOpen(tx)) return driver.query(tx.connection, sql, values);
        if (tx) throw transactionEnded();
        const connection = await manager.getConnection({ useMaster: true });
        return driver.query(connection, sql, values).finally(() => manager.releaseConnection(connection));
      },
      isTransaction: isOpen,
      transaction: (work) => sequelize.transaction(work),
      findPool: () => watchSequelizePool(manager.pool.write ?? manager.pool, driver),
      fallsBackToPool: () => inner.constructor._cls !== undefined,
      ambient() {
        const tx = inner.constructor._cls?.get('transaction');
        return isOpen(tx) && tx.sequelize === sequelize ? tx : undefined;
      },
    },
    options,
  );
}
