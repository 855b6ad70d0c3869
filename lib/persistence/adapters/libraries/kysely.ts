import { adapt, type AdapterOptions, type Database, hasMethods, requireClient } from '../adapter.js';
import { findHiddenPool } from '../hidden-pool.js';
import { borrower, type Loan, transactionEnded } from '../loan.js';
import { mysqlDialect } from '../mysql/dialect.js';
import { postgresDialect } from '../postgres/dialect.js';
import { watchDriverPool } from './pools.js';

/** The part of `Kysely` and its `Transaction` that runs statements. */
export interface KyselyQueryable {
  readonly isTransaction: boolean;
  executeQuery(query: any): Promise<{ rows: unknown[]; numAffectedRows?: bigint }>;
}

interface Executor {
  provideConnection: (use: (connection: object) => Promise<unknown>) => Promise<unknown>;
}

const guarded = new WeakSet<Executor>();

/** For Kysely. A transaction is what `db.transaction().execute` or `db.startTransaction()` gives. */
export function fromKysely(
  db: KyselyQueryable & { transaction(): { execute(work: (tx: any) => Promise<unknown>): Promise<unknown> } },
  options: AdapterOptions<KyselyQueryable> = {},
): Database<KyselyQueryable> {
  requireClient(
    hasMethods(db, 'executeQuery', 'transaction', 'getExecutor'),
    'fromKysely',
    'a Kysely instance',
  );
  guardConnections((db as unknown as { getExecutor(): Executor }).getExecutor());
  const isMysql = sampleOf((db as unknown as { withoutPlugins(): unknown }).withoutPlugins()).includes('`');
  const query: Database<KyselyQueryable>['query'] = async (sql, parameters, tx) => {
    if (!tx) openingLoan();
    // This is what `CompiledQuery.raw` makes. The app's plugins must not change the rows.
    const node = { kind: 'RawNode', sqlFragments: [sql], parameters: [] };
    const plain = ((tx ?? db) as unknown as { withoutPlugins(): KyselyQueryable }).withoutPlugins();
    const { rows, numAffectedRows } = await plain.executeQuery({
      sql,
      parameters,
      query: node,
      queryId: { queryId: 'warren' },
    });
    return isMysql && numAffectedRows !== undefined ? [{ affectedRows: numAffectedRows }] : rows;
  };
  return adapt<KyselyQueryable>(
    {
      name: 'fromKysely',
      dialect: isMysql ? mysqlDialect : postgresDialect,
      query,
      isTransaction: (tx) => hasMethods(tx, 'executeQuery') && (tx as KyselyQueryable).isTransaction,
      transaction: (work) => db.transaction().execute(work),
      findPool: (clock) => findHiddenPool(clock, (sql) => query(sql, [])).then(watchDriverPool),
    },
    options,
  );
}

/** A statement in the instance's dialect, which shows how that quotes a name. */
function sampleOf(db: unknown): string {
  return (db as { deleteFrom(table: string): { compile(): { sql: string } } }).deleteFrom('a').compile().sql;
}

/** Gives the loan for which Kysely is about to take a connection. Kysely would set a view of a client up as a new one. */
function openingLoan(): Loan | undefined {
  const loan = borrower.getStore();
  if (loan?.phase !== 'opening') return undefined;
  loan.needsRealClient = true;
  return loan;
}

/**
 * Kysely keeps one connection object for each of the driver's, and a transaction's handle keeps that object. Older versions
 * let it write on after the end. So each borrower gets a view of it that stops working when it is given back.
 */
function guardConnections(executor: Executor): void {
  if (guarded.has(executor)) return;
  guarded.add(executor);
  const provide = executor.provideConnection.bind(executor);
  executor.provideConnection = (use) => {
    const loan = openingLoan();
    return provide((connection) => {
      const checkout = loan?.checkout;
      let isInUse = true;
      const demandHeld = (): void => {
        if (checkout && loan?.checkout !== checkout) throw loan?.loss ?? transactionEnded();
        if (!isInUse || loan?.phase === 'ended') throw transactionEnded();
      };
      return use(viewOf(connection, demandHeld)).finally(() => (isInUse = false));
    });
  };
}

function viewOf(connection: object, demandHeld: () => void): object {
  return new Proxy(connection, {
    get(target, key): unknown {
      const member: unknown = Reflect.get(target, key);
      if (typeof member !== 'function') return member;
      return (...args: unknown[]): unknown => {
        if (typeof key === 'string') demandHeld();
        return member.apply(target, args);
      };
    },
  });
}
