import type { Clock } from '../../primitives/clock.js';
import { EventEmitter } from 'node:events';
import { RabbitError } from '../../primitives/errors.js';
import { borrower } from './loan.js';
import { isPgPool, type PgClient, type PgPool } from './watched-pool.js';

type Emit = (this: unknown, ...args: unknown[]) => boolean;

const SEARCH_TIMEOUT_MS = 30_000;

/** The searches that are running, by the statement that each waits for. */
const searches = new Map<string, { pool?: PgPool }>();
let stopListening: (() => void) | undefined;

/**
 * Finds the pg pool of a library that keeps it private, as Kysely and Prisma do, without any of that library's
 * internals. A pool announces each checkout with the event `acquire`. So for the length of one statement, which `run`
 * sends through the library, the module listens to every emitter, and sees whose client gets that statement.
 */
export async function findHiddenPool(
  clock: Clock,
  run: (sql: string) => Promise<unknown>,
): Promise<PgPool | undefined> {
  const sql = `SELECT '${clock.newId()}' AS probe`;
  const search: { pool?: PgPool } = {};
  if (searches.size === 0) stopListening = listenForPools();
  searches.set(sql, search);
  try {
    await clock.within(borrower.run(undefined, run, sql), SEARCH_TIMEOUT_MS, () => {
      throw new RabbitError('DATABASE', `the database did not answer within ${SEARCH_TIMEOUT_MS} ms`);
    });
    return search.pool;
  } finally {
    searches.delete(sql);
    if (searches.size === 0) stopListening?.();
  }
}

function listenForPools(): () => void {
  const emitter = EventEmitter.prototype as { emit: Emit };
  const { emit } = emitter;
  emitter.emit = function (...args) {
    if (args[0] === 'acquire' && isPgPool(this)) watchCheckout(this, args[1] as PgClient);
    return emit.apply(this, args);
  };
  return () => void (emitter.emit = emit);
}

/** Looks at the client's statements, until the first that comes when no search is running. */
function watchCheckout(pool: PgPool, client: PgClient): void {
  const { query } = client;
  const watching: PgClient['query'] = (...args) => {
    const statement = args[0] as string | { text?: string } | undefined;
    const search = searches.get(typeof statement === 'string' ? statement : (statement?.text ?? ''));
    if (search) search.pool = pool;
    if ((search || searches.size === 0) && client.query === watching) client.query = query;
    return query.apply(client, args);
  };
  client.query = watching;
}
