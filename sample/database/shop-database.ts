import type { OnApplicationShutdown } from '@nestjs/common';
import { PGlite } from '@electric-sql/pglite';
import { type Database, fromPg, fromPGlite } from 'nestjs-warren/outbox';
import { Pool } from 'pg';

/** An open transaction, as both pg and PGlite give it. With an ORM, this would be its entity manager. */
export interface Transaction {
  query(sql: string, values?: unknown[]): Promise<{ rows: unknown[] }>;
}

/** The lock lets instances start at the same time. */
const CREATE_TABLES = `DO $$ BEGIN
  PERFORM pg_advisory_xact_lock(hashtext('shop'));
  CREATE TABLE IF NOT EXISTS shop_orders (id text PRIMARY KEY, email text NOT NULL, total_cents bigint NOT NULL);
  CREATE TABLE IF NOT EXISTS shop_reservations (order_id text NOT NULL, sku text NOT NULL, quantity int NOT NULL);
  CREATE TABLE IF NOT EXISTS shop_payments (order_id text NOT NULL, cents bigint NOT NULL);
END $$`;

/** The PostgreSQL at `url`, or without one PGlite, which is a PostgreSQL inside this process. */
export class ShopDatabase implements OnApplicationShutdown {
  private constructor(
    readonly adapter: Database<Transaction>,
    readonly onApplicationShutdown: () => Promise<void>,
  ) {}

  static async open(url: string | undefined): Promise<ShopDatabase> {
    const database = url ? ShopDatabase.onServer(url) : ShopDatabase.embedded();
    await database.adapter.query(CREATE_TABLES, []);
    return database;
  }

  private static onServer(url: string): ShopDatabase {
    const pool = new Pool({ connectionString: url });
    return new ShopDatabase(fromPg(pool), () => pool.end());
  }

  private static embedded(): ShopDatabase {
    const db = new PGlite();
    return new ShopDatabase(fromPGlite(db), () => db.close());
  }
}
