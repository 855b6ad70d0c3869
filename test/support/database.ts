import mysql from 'mysql2/promise';
import pg from 'pg';
import { inject, onTestFinished } from 'vitest';
import type { Engine } from '../../scripts/database/index.js';
import { perTest } from './per-test.js';

/** `npm run test:databases` names each engine in turn, and `npm test` names none. */
export const chosenEngine = (process.env.WARREN_ENGINE || undefined) as Engine | undefined;

/** Where a test that names no engine gets its database. */
export const testEngine: Engine = chosenEngine ?? 'postgres';

/** For a suite that covers both dialects in `npm test`. */
export const testEngines: Engine[] = chosenEngine ? [chosenEngine] : ['postgres', 'mysql'];

async function askLauncher(method: 'POST' | 'DELETE', path: string): Promise<string> {
  const response = await fetch(inject('databaseLauncher') + path, { method });
  const text = await response.text();
  if (!response.ok) throw new Error(text);
  return text;
}

/** A pool that ends with the test. Make it before the app that uses it, so that the app closes first. */
export function openPool(url: string, config: pg.PoolConfig = {}): pg.Pool {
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
  const pool: any = engine === 'postgres' ? openPool(url) : openMysqlPool(url);
  const rows = async (sql: string, values?: unknown[]): Promise<any[]> => {
    const result = await pool.query(sql, values);
    return engine === 'postgres' ? result.rows : result[0];
  };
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
  const client: any = await ('getConnection' in pool ? pool.getConnection() : pool.connect());
  try {
    await client.query('BEGIN');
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
