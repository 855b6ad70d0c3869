import { isMariadbPool, watchMariadbPool } from '../mysql/mariadb-pool.js';
import { mysql2PoolOf, watchMysql2Pool } from '../mysql/mysql2-pool.js';
import { isPgPool, watchPgPool } from '../postgres/pg-pool.js';
import type { WatchedPool } from '../watched-pool.js';

/** Watches a driver's own pool. Gives `undefined` for anything else. */
export function watchDriverPool(pool: unknown): WatchedPool | undefined {
  if (isPgPool(pool)) return watchPgPool(pool);
  if (isMariadbPool(pool)) return watchMariadbPool(pool);
  const core = mysql2PoolOf(pool);
  return core && watchMysql2Pool(core);
}
