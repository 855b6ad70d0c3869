import pg from 'pg';
import { inject, onTestFinished } from 'vitest';
import { perTest } from './per-test.js';

async function askLauncher(method: 'POST' | 'DELETE', path = ''): Promise<string> {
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

/** An empty database on the shared PostgreSQL, for a `beforeAll`. */
export async function openDatabase() {
  const url = await askLauncher('POST');
  return { url, drop: () => askLauncher('DELETE', new URL(url).pathname).then(() => {}) };
}

/** A further empty database, dropped when the test ends. */
export async function createDatabase() {
  const { url, drop } = await openDatabase();
  onTestFinished(drop);
  const pool = openPool(url);
  return {
    url,
    pool,
    rows: async (sql: string, values?: unknown[]): Promise<any[]> => (await pool.query(sql, values)).rows,
    count: async (from: string) => Number((await pool.query(`SELECT count(*) FROM ${from}`)).rows[0].count),
  };
}

/** This test's own database. */
export const testDatabase = perTest(createDatabase);

/** Commits when `work` returns, and rolls back when it throws. */
export async function inTransaction<T>(pool: pg.Pool, work: (tx: pg.PoolClient) => Promise<T>): Promise<T> {
  const client = await pool.connect();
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
