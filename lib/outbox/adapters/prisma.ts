import { MAX_DELAY_MS } from '../../async/waiting.js';
import { adapt, hasMethods, requireClient } from './adapter.js';
import type { AdapterOptions, Database } from './database.js';

/** The part of a Prisma client, and of its transactions, that runs statements. */
export interface PrismaQueryable {
  $queryRawUnsafe(sql: string, ...values: any[]): PromiseLike<unknown>;
}

/** For Prisma. A transaction is the client that an interactive `$transaction` gives. */
export function fromPrisma(
  prisma: PrismaQueryable & { $transaction(...args: any[]): Promise<unknown> },
  options: AdapterOptions<PrismaQueryable> = {},
): Database<PrismaQueryable> {
  requireClient(hasMethods(prisma, '$queryRawUnsafe', '$transaction'), 'fromPrisma', 'a PrismaClient');
  return adapt<PrismaQueryable>(
    'fromPrisma',
    {
      query: async (sql, values, tx) => (await (tx ?? prisma).$queryRawUnsafe(sql, ...values)) as unknown[],
      isTransaction: (tx) => hasMethods(tx, '$queryRawUnsafe') && !hasMethods(tx, '$connect'),
      transaction(work, { timeoutMs }) {
        // Prisma's own limits, 2 s to begin and 5 s to end, would cut the handler's timeout short.
        const limitMs = timeoutMs || MAX_DELAY_MS;
        return prisma.$transaction(work, { maxWait: limitMs, timeout: limitMs });
      },
    },
    options,
  );
}
