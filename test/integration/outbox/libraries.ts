import { execFile } from 'node:child_process';
import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import {
  fromDrizzle,
  fromKysely,
  fromPg,
  fromPGlite,
  fromPrisma,
  fromTypeOrm,
  type AdapterOptions,
  type Database,
} from 'nestjs-warren/outbox';
import pg from 'pg';
import { fromKnex } from '../../fixtures/outbox/knex-database.js';
import { inTransaction } from '../../support/database.js';
import { projectRoot } from '../../support/index.js';

/** A database library, as an app would use it. */
export interface Library {
  adapter(options?: AdapterOptions<any>): Database<any>;
  root: unknown;
  transaction<T>(work: (tx: any) => Promise<T>): Promise<T>;
  /** Runs a statement in the library's own way, on a transaction or on `root`. */
  run(handle: any, sql: string): Promise<any[]>;
  close(): Promise<unknown>;
}

/** With two connections, a leaked one or a late write soon meets another transaction. */
const poolFor = (url: string) => new pg.Pool({ connectionString: url, max: 2 }).on('error', () => {});

async function generatePrismaClient() {
  await mkdir(join(projectRoot, 'build'), { recursive: true });
  const folder = await mkdtemp(join(projectRoot, 'build', 'prisma-'));
  const schema = `generator client {\n provider = "prisma-client"\n output = "client"\n}\ndatasource db {\n provider = "postgresql"\n}\nmodel Effect {\n id Int @id\n}\n`;
  await writeFile(join(folder, 'schema.prisma'), schema);
  // Generating needs no schema engine, and naming one keeps Prisma from downloading it.
  const env = { ...process.env, PRISMA_SCHEMA_ENGINE_BINARY: process.execPath, CHECKPOINT_DISABLE: '1' };
  const cli = join(projectRoot, 'node_modules/prisma/build/index.js');
  await promisify(execFile)(process.execPath, [cli, 'generate', '--schema=schema.prisma'], {
    cwd: folder,
    env,
  });
  return folder;
}

export const libraries: Record<string, (url: string) => Promise<Library>> = {
  async pg(url) {
    const pool = poolFor(url);
    return {
      adapter: (options) => fromPg(pool, options),
      root: pool,
      transaction: (work) => inTransaction(pool, work),
      run: async (handle, sql) => (await handle.query(sql)).rows,
      close: () => pool.end(),
    };
  },
  async TypeORM(url) {
    const { DataSource } = await import('typeorm');
    const source = await new DataSource({ type: 'postgres', url, poolSize: 2 }).initialize();
    return {
      adapter: (options) => fromTypeOrm(source, options),
      root: source.manager,
      transaction: (work) => source.transaction(work),
      run: (handle, sql) => handle.query(sql),
      close: () => source.destroy(),
    };
  },
  async Prisma(url) {
    const folder = await generatePrismaClient();
    const { PrismaClient } = await import(join(folder, 'client/client.ts'));
    const { PrismaPg } = await import('@prisma/adapter-pg');
    const prisma = new PrismaClient({ adapter: new PrismaPg({ connectionString: url, max: 2 }) });
    return {
      adapter: (options) => fromPrisma(prisma, options),
      root: prisma,
      transaction: (work) => prisma.$transaction(work, { maxWait: 60_000, timeout: 60_000 }),
      run: async (handle, sql) => handle.$queryRawUnsafe(sql),
      close: () => prisma.$disconnect().then(() => rm(folder, { recursive: true })),
    };
  },
  async Drizzle(url) {
    const { drizzle } = await import('drizzle-orm/node-postgres');
    const pool = poolFor(url);
    const db = drizzle(pool);
    return {
      adapter: (options) => fromDrizzle(db, options),
      root: db,
      transaction: (work) => db.transaction(work),
      run: async (handle, sql) => (await handle.execute(sql)).rows,
      close: () => pool.end(),
    };
  },
  async Kysely(url) {
    const { CamelCasePlugin, Kysely, PostgresDialect, sql } = await import('kysely');
    // Kysely keeps its clients to itself, so the adapter cannot add this listener.
    const pool = poolFor(url).on('connect', (client) => client.on('error', () => {}));
    const db = new Kysely({
      dialect: new PostgresDialect({ pool }),
      plugins: [new CamelCasePlugin()],
    });
    return {
      adapter: (options) => fromKysely(db, options),
      root: db,
      transaction: (work) => db.transaction().execute(work),
      run: async (handle, text) => (await sql.raw(text).execute(handle)).rows,
      close: () => db.destroy(),
    };
  },
  async "the guide's Database for Knex"(url) {
    const { default: knex } = await import('knex');
    const db = knex({ client: 'pg', connection: url, pool: { min: 0, max: 2 } });
    return {
      adapter: (options) => ({ ...fromKnex(db), ...options }) as Database,
      root: db,
      transaction: (work) => db.transaction(work),
      run: async (handle, sql) => (await handle.raw(sql)).rows,
      close: () => db.destroy(),
    };
  },
  async PGlite() {
    const { PGlite } = await import('@electric-sql/pglite');
    const db = await PGlite.create();
    return {
      adapter: (options) => fromPGlite(db, options),
      root: db,
      transaction: (work) => db.transaction(work),
      run: async (handle, sql) => (await handle.query(sql)).rows,
      close: () => db.close(),
    };
  },
};
