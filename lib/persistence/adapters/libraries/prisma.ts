import { type Clock, MAX_DELAY_MS } from '../../../primitives/clock.js';
import {
  adapt,
  type AdapterOptions,
  type Database,
  hasMethods,
  requireClient,
  type TransactionLimits,
} from '../adapter.js';
import { DOOMED_COMMIT } from '../dialect.js';
import { findHiddenPool } from '../hidden-pool.js';
import { borrower } from '../loan.js';
import { givesRows, mysqlDialect } from '../mysql/dialect.js';
import { postgresDialect } from '../postgres/dialect.js';
import type { PgClient } from '../postgres/pg-client.js';
import { isPgPool, type PgPool } from '../postgres/pg-pool.js';
import { watchDriverPool } from './pools.js';

/** The part of a Prisma client, and of its transactions, that runs statements. */
export interface PrismaQueryable {
  $queryRawUnsafe(sql: string, ...values: any[]): PromiseLike<unknown>;
  $executeRawUnsafe(sql: string, ...values: any[]): PromiseLike<number>;
}

const RELEASE_GRACE_MS = 2000;
const TIMEOUT_MARGIN_MS = 30_000;

const guardedPools = new WeakSet<PgPool>();

/** For Prisma. A transaction is the client that an interactive `$transaction` gives. */
export function fromPrisma(
  prisma: PrismaQueryable & { $transaction(...args: any[]): Promise<unknown> },
  options: AdapterOptions<PrismaQueryable> = {},
): Database<PrismaQueryable> {
  requireClient(
    hasMethods(prisma, '$queryRawUnsafe', '$transaction'),
    'fromPrisma',
    'a PrismaClient of Prisma 6 or 7',
  );
  const { _activeProvider: provider, _clientVersion: version } = prisma as Partial<
    Record<'_activeProvider' | '_clientVersion', string>
  >;
  const isMysql = provider === 'mysql';
  // There, Prisma 6 keeps a connection whose `COMMIT` has failed, and 6.16 cannot read a `LONGTEXT`.
  requireClient(
    !isMysql || !version?.startsWith('6.'),
    'fromPrisma',
    `Prisma 7 on MySQL and MariaDB, and this is ${version}`,
  );
  if (options?.transaction) supplyLimits(prisma);
  return adapt<PrismaQueryable>(
    {
      name: 'fromPrisma',
      dialect: isMysql ? mysqlDialect : postgresDialect,
      query: async (sql, values, tx = prisma) =>
        isMysql && !givesRows(sql)
          ? [{ affectedRows: await tx.$executeRawUnsafe(sql, ...values) }]
          : ((await tx.$queryRawUnsafe(sql, ...values)) as unknown[]),
      isTransaction: (tx) => hasMethods(tx, '$queryRawUnsafe') && !hasMethods(tx, '$connect'),
      transaction: (work, limits) => prisma.$transaction(work, optionsFor(limits)),
      async findPool(clock) {
        const pool = await findHiddenPool(clock, async (sql) => prisma.$queryRawUnsafe(sql));
        if (isPgPool(pool)) releaseAfterDoomedCommits(pool, clock);
        return watchDriverPool(pool);
      },
      optionsFor,
    },
    options,
  );
}

/** Prisma's own limits, 2 s to begin and 5 s to end, would cut the handler's timeout short. These come after it. */
function optionsFor({ timeoutMs }: Pick<TransactionLimits, 'timeoutMs'>): object {
  const limitMs = Math.min((timeoutMs || Infinity) + TIMEOUT_MARGIN_MS, MAX_DELAY_MS);
  return { maxWait: limitMs, timeout: limitMs };
}

/** Gives the handler's limits to a transaction that the user's function opens for the module without stating any. */
function supplyLimits(prisma: { $transaction: (...args: unknown[]) => Promise<unknown> }): void {
  const { $transaction } = prisma;
  prisma.$transaction = function (this: unknown, work, stated) {
    const loan = borrower.getStore();
    const options = loan?.phase === 'opening' ? { ...optionsFor(loan), ...(stated as object) } : stated;
    return $transaction.call(this, work, options);
  };
}

/** Prisma 6 never gives a connection back after its `COMMIT` has failed. Where the module is the cause, it does so itself. */
function releaseAfterDoomedCommits(pool: PgPool, clock: Clock): void {
  if (guardedPools.has(pool)) return;
  guardedPools.add(pool);
  const watched = new WeakSet<PgClient>();
  pool.on('acquire', (client: PgClient) => {
    if (watched.has(client)) return;
    watched.add(client);
    client.connection?.on('errorMessage', ({ message }: Error) => {
      const { release } = client;
      if (message.includes(DOOMED_COMMIT)) clock.after(RELEASE_GRACE_MS, () => releaseOnce(release)).unref();
    });
  });
}

function releaseOnce(release: PgClient['release']): void {
  try {
    release(true);
  } catch {
    // Each checkout has a `release` of its own, which throws when Prisma has already called it.
  }
}
