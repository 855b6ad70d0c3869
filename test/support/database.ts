import mysql from 'mysql2/promise';
import { fromMysql2, fromPg } from 'nestjs-warren/outbox';
import pg from 'pg';
import { inject, onTestFinished } from 'vitest';
import type { Engine } from '../../scripts/database/index.js';
import { perTest } from './per-test.js';

/** `npm run test:databases` names each engine in turn, and `npm test` names none. */
export const chosenEngine = (process.env.WARREN_ENGINE || undefined) as Engine | undefined;

/** CI has no time for every pair of a library and a server, so the longest suites share the libraries out. */
export const isShortRun = Boolean(process.env.WARREN_SHORT);

/** Where a test that names no engine gets its database. */
export const testEngine: Engine = chosenEngine ?? 'postgres';

/** For a suite that covers both dialects in `npm test`. */
export const testEngines: Engine[] = chosenEngine ? [chosenEngine] : ['postgres', 'mysql'];

export const onPostgres = testEngine === 'postgres';

/** Picks what fits `testEngine`. */
export const inDialect = <T>(postgres: T, mysql: T): T => (onPostgres ? postgres : mysql);

/** The module's column, moved back in time, as an assignment. On MySQL it counts microseconds. */
export const ago = (column: string, seconds: number) =>
  `${column} = ${column} - ${inDialect(`interval '${seconds} seconds'`, `${seconds}000000`)}`;

/**
 * For `count`: the sessions that wait for a lock. MySQL does not bring its list of them up to date while that is polled,
 * so there it is those that run a statement with the given text.
 */
export const lockWaits = (statement: string) =>
  inDialect(
    `pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`,
    `information_schema.PROCESSLIST WHERE db = database() AND id <> connection_id() AND info LIKE '%${statement}%'`,
  );

/** The adapter for a pool of either driver. */
export const fromPool = (pool: any) => ('getConnection' in pool ? fromMysql2(pool) : fromPg(pool));

/** The states of a message, which have a table each on PostgreSQL and share one on MySQL. */
const PLACES: Record<string, string> = { outbox: '= 0', scheduled: '= 1', held: 'NOT IN (0, 1, 2)' };

/** Runs a statement on a pool or a connection of either driver, and gives its rows. It is written as for PostgreSQL. */
export async function run(handle: any, sql: string, values?: unknown[]): Promise<any[]> {
  if (!('execute' in handle)) return (await handle.query(sql, values)).rows;
  const parameters: unknown[] = [];
  const text = sql
    .replace(
      /(?<=^SELECT .* FROM )warren\.(outbox|scheduled|held)\b/,
      (_, table: string) => `(SELECT * FROM warren_outbox WHERE place ${PLACES[table]}) ${table}`,
    )
    .replace(/\bwarren\./g, 'warren_')
    .replaceAll('pg_sleep(', 'sleep(')
    .replace(/\$(\d+)/g, (_, position) => (parameters.push(values![position - 1]), '?'));
  return (await handle.query(text, parameters.length > 0 ? parameters : values))[0];
}

/** Takes a connection from a pool of either driver. */
export const connect = (pool: any): Promise<any> =>
  'getConnection' in pool ? pool.getConnection() : pool.connect();

async function askLauncher(method: 'POST' | 'DELETE', path: string): Promise<string> {
  const response = await fetch(inject('databaseLauncher') + path, { method });
  const text = await response.text();
  if (!response.ok) throw new Error(text);
  return text;
}

/**
 * A pool that ends with the test. Make it before the app that uses it, so that the app closes first. For a `mysql://`
 * URL it is from `mysql2/promise`, and only `max` and `isSerializable` count.
 */
export function openPool(
  url: string,
  { isSerializable, ...config }: pg.PoolConfig & { isSerializable?: boolean } = {},
): pg.Pool {
  if (url.startsWith('mysql:')) {
    const pool = openMysqlPool(url, { connectionLimit: config.max ?? 10 });
    if (isSerializable)
      pool.pool.on('connection', (it) =>
        it.query('SET SESSION TRANSACTION ISOLATION LEVEL SERIALIZABLE', () => {}),
      );
    return pool as never;
  }
  if (isSerializable) config.options = '-c default_transaction_isolation=serializable';
  const pool = new pg.Pool({ connectionString: url, ...config });
  pool.on('error', () => {}).on('connect', (client) => client.on('error', () => {}));
  onTestFinished(() => pool.end());
  return pool;
}

/** Like `openPool`, for MySQL and MariaDB. */
export function openMysqlPool(uri: string, options: mysql.PoolOptions = {}): mysql.Pool {
  const pool = mysql.createPool({ uri, ...options });
  onTestFinished(() => pool.end().catch(() => {}));
  return pool;
}

/** An empty database on the shared server of that engine, for a `beforeAll`. */
export async function openDatabase(engine: Engine = testEngine) {
  const url = await askLauncher('POST', `/${engine}`);
  return { url, drop: () => askLauncher('DELETE', `/${engine}${new URL(url).pathname}`).then(() => {}) };
}

/** A further empty database, dropped when the test ends. Its `pool` is from `pg` or from `mysql2/promise`. */
export async function createDatabase(engine: Engine = testEngine) {
  const { url, drop } = await openDatabase(engine);
  onTestFinished(drop);
  const pool: any = openPool(url);
  const rows = (sql: string, values?: unknown[]) => run(pool, sql, values);
  const count = async (from: string) => Number((await rows(`SELECT count(*) AS n FROM ${from}`))[0].n);
  return { engine, url, pool, rows, count };
}

/** This test's own database, on `testEngine`. */
export const testDatabase = perTest(createDatabase);

/** Commits when `work` returns, and rolls back when it throws. */
export async function inTransaction<T>(
  pool: pg.Pool | mysql.Pool,
  work: (tx: any) => Promise<T>,
): Promise<T> {
  const client = await connect(pool);
  try {
    await client.query('START TRANSACTION');
    const result = await work(client);
    await client.query('COMMIT');
    return result;
  } catch (error) {
    await client.query('ROLLBACK');
    throw error;
  } finally {
    client.release();
  }
}

/** As an app's tracing might wrap a pool. Each call looks its method up anew. */
export const forwarding = <Target extends object>(target: Target): Target =>
  new Proxy(target, {
    get: (real: any, key) =>
      typeof real[key] === 'function' ? (...args: unknown[]) => real[key](...args) : real[key],
  });
