import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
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
import { builtOnce } from '../../../scripts/built-once.js';
import { fromKnex } from '../../fixtures/outbox/knex-database.js';
import { chosenEngine, inTransaction } from '../../support/database.js';
import { projectRoot } from '../../support/index.js';
import { openPGlite } from '../../support/pglite.js';
import { ormsOn } from './orm-libraries.js';

/** A database library, as an app would use it. */
export interface Library {
  adapter(options?: AdapterOptions<any>): Database<any>;
  root: unknown;
  transaction<T>(work: (tx: any) => Promise<T>, options?: object): Promise<T>;
  /** Runs a statement in the library's own way, on a transaction or on `root`. */
  run(handle: any, sql: string): Promise<any[]>;
  close(): Promise<unknown>;
}

/** `WARREN_LIBRARIES` names a folder of `test/library-versions`, whose packages then replace the project's own. */
const versions =
  process.env.WARREN_LIBRARIES && join(projectRoot, 'test/library-versions', process.env.WARREN_LIBRARIES);
if (versions && !existsSync(join(versions, 'node_modules'))) throw new Error(`Run "npm ci" in ${versions}`);

export async function load(name: string): Promise<any> {
  const module = await (versions ? (await import(join(versions, 'load.js'))).load(name) : import(name));
  return { ...module.default, ...module };
}

/**
 * With two connections, a leaked one or a late write soon meets another transaction. The pool has no error listener,
 * and its type parsers garble numbers, booleans and bytes.
 */
async function poolOptions(url: string) {
  const { types } = await load('pg');
  const garbled = new Set([16, 17, 20, 21, 23, 700, 701, 1700]);
  const getTypeParser = (oid: number, format: string) =>
    garbled.has(oid) ? (text: string) => ({ garbled: text }) : types.getTypeParser(oid, format);
  return { connectionString: url, max: 2, types: { getTypeParser } };
}

const poolFor = async (url: string) => new (await load('pg')).Pool(await poolOptions(url));

/** Generates the client once for each version of Prisma, and keeps it in `build`. */
async function loadPrismaClient() {
  const home = versions && existsSync(join(versions, 'node_modules/prisma')) ? versions : projectRoot;
  const schema = `generator client {\n provider = "prisma-client"\n output = "client"\n engineType = "client"\n}\ndatasource db {\n provider = "postgresql"\n${home === projectRoot ? '' : ' url = "postgres://unused"\n'}}\nmodel Effect {\n id Int @id\n}\n`;
  // Generating needs no engine, and naming one keeps Prisma from downloading it.
  const engines = {
    PRISMA_SCHEMA_ENGINE_BINARY: process.execPath,
    PRISMA_QUERY_ENGINE_LIBRARY: process.execPath,
  };
  const cli = join(home, 'node_modules/prisma/build/index.js');
  const manifest = await readFile(join(home, 'node_modules/prisma/package.json'));
  const inputs = createHash('sha256').update(manifest).update(schema).digest('hex').slice(0, 12);
  const folder = await builtOnce(join(home, 'build', `prisma-${inputs}`), async (draft) => {
    await writeFile(join(draft, 'schema.prisma'), schema);
    await promisify(execFile)(process.execPath, [cli, 'generate', '--schema=schema.prisma'], {
      cwd: draft,
      env: { ...process.env, ...engines, CHECKPOINT_DISABLE: '1' },
    });
  });
  return import(join(folder, 'client/client.ts'));
}

/** The shipped adapters on a server. */
export const adapters: Record<string, (url: string) => Promise<Library>> = {
  async pg(url) {
    const pool = await poolFor(url);
    return {
      adapter: (options) => fromPg(pool, options),
      root: pool,
      transaction: (work) => inTransaction(pool, work),
      run: async (handle, sql) => (await handle.query(sql)).rows,
      close: () => pool.end(),
    };
  },
  async TypeORM(url) {
    const { DataSource } = await load('typeorm');
    const source = await new DataSource({
      type: 'postgres',
      url,
      extra: await poolOptions(url),
    }).initialize();
    return {
      adapter: (options) => fromTypeOrm(source, options),
      root: source.manager,
      transaction: (work) => source.transaction(work),
      run: (handle, sql) => handle.query(sql),
      close: () => source.destroy(),
    };
  },
  async Prisma(url) {
    const { PrismaClient } = await loadPrismaClient();
    const { PrismaPg } = await load('@prisma/adapter-pg');
    const prisma = new PrismaClient({ adapter: new PrismaPg({ connectionString: url, max: 2 }) });
    return {
      adapter: (options) => fromPrisma(prisma, options),
      root: prisma,
      transaction: (work, options = { maxWait: 60_000, timeout: 60_000 }) =>
        prisma.$transaction(work, options),
      run: async (handle, sql) => handle.$queryRawUnsafe(sql),
      close: () => prisma.$disconnect(),
    };
  },
  async Drizzle(url) {
    const { drizzle } = await load('drizzle-orm/node-postgres');
    const { sql } = await load('drizzle-orm');
    const pool = await poolFor(url);
    const db = drizzle(pool);
    return {
      adapter: (options) => fromDrizzle(db, options),
      root: db,
      transaction: (work) => db.transaction(work),
      run: async (handle, text) => (await handle.execute(sql.raw(text))).rows,
      close: () => pool.end(),
    };
  },
  async Kysely(url) {
    const { CamelCasePlugin, Kysely, ParseJSONResultsPlugin, PostgresDialect, sql } = await load('kysely');
    // A second set-up of one connection would fail.
    const onCreateConnection = (connection: any) =>
      connection.executeQuery({ sql: 'PREPARE set_up AS SELECT 1', parameters: [] });
    const db = new Kysely({
      dialect: new PostgresDialect({ pool: await poolFor(url), onCreateConnection }),
      plugins: [new CamelCasePlugin({ upperCase: false }), new ParseJSONResultsPlugin()],
    });
    return {
      adapter: (options) => fromKysely(db, options),
      root: db,
      transaction: (work) => db.transaction().execute(work),
      run: async (handle, text) => (await sql.raw(text).execute(handle)).rows,
      close: () => db.destroy(),
    };
  },
  ...ormsOn('postgres', load),
};

/** `npm test` has time only for the drivers. The other libraries run when `WARREN_ENGINE` names a server. */
export const adaptersUnderTest = Object.entries(adapters).filter(([name]) => chosenEngine || name === 'pg');

export async function openKnex(url: string): Promise<Library> {
  const { default: knex } = await import('knex');
  const log = { warn: () => {} };
  const db = knex({ client: 'pg', connection: url, pool: { min: 0, max: 2 }, log });
  return {
    adapter: (options) => ({ ...fromKnex(db), ...options }) as Database,
    root: db,
    transaction: (work) => db.transaction(work),
    run: async (handle, sql) => (await handle.raw(sql)).rows,
    close: () => db.destroy(),
  };
}

export async function openEmbedded(): Promise<Library> {
  const db = await (versions ? (await load('@electric-sql/pglite')).PGlite.create() : openPGlite());
  return {
    adapter: (options) => fromPGlite(db, options),
    root: db,
    transaction: (work) => db.transaction(work),
    run: async (handle, sql) => (await handle.query(sql)).rows,
    close: () => db.close(),
  };
}
