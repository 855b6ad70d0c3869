import type { Database } from 'nestjs-warren/outbox';
import type pg from 'pg';
import type { Order } from '../bench/contender.js';
import { WRITERS } from './workloads.js';

export interface Connection {
  query(sql: string, values?: unknown[]): Promise<unknown>;
  release(): void;
}

/** What the workloads that run on both kinds of server need of one. The app's own tables are in the schema `name`. */
export interface AppDatabase {
  open(): Promise<Database>;
  /** The full name of one of the module's tables. */
  table(name: string): string;
  rows<Row>(sql: string): Promise<Row[]>;
  connect(): Promise<Connection>;
  insert(tx: Connection, table: string, order: Order): Promise<unknown>;
  /** Brings the statistics of a table that was just filled up to date. */
  analyze(table: string): Promise<unknown>;
  isIdle(): boolean;
}

export function onPostgres(pool: pg.Pool, name: string): AppDatabase {
  return {
    open: async () => (await import('nestjs-warren/outbox')).fromPg(pool),
    table: (table) => `${name}.${table}`,
    rows: async (sql) => (await pool.query(sql)).rows,
    connect: () => pool.connect(),
    insert: (tx, table, order) =>
      tx.query(`INSERT INTO ${table} VALUES ($1, $2)`, [order.id, JSON.stringify(order)]),
    analyze: (table) => pool.query(`VACUUM ANALYZE ${table}`),
    isIdle: () => pool.idleCount === pool.totalCount,
  };
}

export async function onMysql(uri: string, name: string): Promise<AppDatabase> {
  const pool = (await import('mysql2/promise')).createPool({ uri, connectionLimit: WRITERS });
  const lent = new Set<object>();
  pool
    .on('acquire', (connection) => lent.add(connection))
    .on('release', (connection) => lent.delete(connection));
  await pool.query(`CREATE DATABASE IF NOT EXISTS ${name}`);
  return {
    open: async () => (await import('nestjs-warren/outbox')).fromMysql2(pool),
    table: (table) => `${name}_${table}`,
    rows: async <Row>(sql: string) => (await pool.query(sql))[0] as Row[],
    connect: () => pool.getConnection(),
    insert: (tx, table, order) =>
      tx.query(`INSERT INTO ${table} VALUES (?, ?)`, [order.id, JSON.stringify(order)]),
    analyze: (table) => pool.query(`ANALYZE TABLE ${table}`),
    isIdle: () => lent.size === 0,
  };
}
