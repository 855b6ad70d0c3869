import { isPgPool, watchPgPool } from '../postgres/pg-pool.js';
import type { WatchedPool } from '../watched-pool.js';

/** Watches a driver's own pool. Gives `undefined` for anything else. */
export function watchDriverPool(pool: unknown): WatchedPool | undefined {
  return isPgPool(pool) ? watchPgPool(pool) : undefined;
}
