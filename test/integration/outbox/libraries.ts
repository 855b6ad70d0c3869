import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { existsSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { promisify } from 'node:util';
import {
  fromDrizzle,
  fromKysely,
  fromMysql2,
  fromPg,
  fromPGlite,
  fromPrisma,
  fromTypeOrm,
  type AdapterOptions,
  type Database,
} from 'nestjs-warren/outbox';
import { builtOnce } from '../../../scripts/built-once.js';
import type { Engine } from '../../../scripts/database/index.js';
import { fromKnex } from '../../fixtures/outbox/knex-database.js';
import { chosenEngine, inTransaction, testEngines } from '../../support/database.js';
import { projectRoot } from '../../support/index.js';
import { leaveWasmUnoptimised, openPGlite } from '../../support/pglite.js';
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

// Knex and Sequelize listen for a client's errors only after its login has resolved. A session that a test kills during
// that login can say so in the same packet, which ends the process with or without this module. Later errors stay unheard.
const { prototype: pgClient } = (await load('pg')).Client;
const { connect } = pgClient;
pgClient.connect = function (...args: unknown[]) {
  const duringLogin = () => {};
  this.on('error', duringLogin).once('connect', () => setImmediate(() => this.off('error', duringLogin)));
  return connect.apply(this, args);
};

/** The pool has no error listener, and its type parsers garble numbers, booleans and bytes. */
async function poolOptions(url: string, max: number) {
  const { types } = await load('pg');
  const garbled = new Set([16, 17, 20, 21, 23, 700, 701, 1700]);
  const getTypeParser = (oid: number, format: string) =>
    garbled.has(oid) ? (text: string) => ({ garbled: text }) : types.getTypeParser(oid, format);
  return { connectionString: url, max, types: { getTypeParser } };
}

const poolFor = async (url: string, size: number) =>
  new (await load('pg')).Pool(await poolOptions(url, size));

/** Generates the client once for each version of Prisma, and keeps it in `build`. */
async function loadPrismaClient(provider: 'postgresql' | 'mysql') {
  // MySQL needs Prisma 7.
  const home =
    provider === 'postgresql' && versions && existsSync(join(versions, 'node_modules/prisma'))
      ? versions
      : projectRoot;
  const schema = `generator client {\n provider = "prisma-client"\n output = "client"\n engineType = "client"\n}\ndatasource db {\n provider = "${provider}"\n${home === projectRoot ? '' : ` url = "${provider}://unused"\n`}}\nmodel Effect {\n id Int @id\n}\n`;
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

type Open = (url: string, poolSize: number) => Promise<Library>;

function typeOrm(source: any): Library {
  return {
    adapter: (options) => fromTypeOrm(source, options),
    root: source.manager,
    transaction: (work) => source.transaction(work),
    run: (handle, sql) => handle.query(sql),
    close: () => source.destroy(),
  };
}

function prisma(client: any): Library {
  return {
    adapter: (options) => fromPrisma(client, options),
    root: client,
    transaction: (work, options = { maxWait: 60_000, timeout: 60_000 }) => client.$transaction(work, options),
    run: async (handle, sql) => handle.$queryRawUnsafe(sql),
    close: () => client.$disconnect(),
  };
}

async function drizzle(driver: string, pool: any): Promise<Library> {
  const { sql } = await load('drizzle-orm');
  const db = (await load(`drizzle-orm/${driver}`)).drizzle(pool);
  return {
    adapter: (options) => fromDrizzle(db, options),
    root: db,
    transaction: (work) => db.transaction(work),
    run: (handle, text) => handle.execute(sql.raw(text)).then((result: any) => result.rows ?? result[0]),
    close: () => pool.end(),
  };
}

/** `setUp` is a statement that fails when it is run twice on one connection. */
async function kysely(dialect: string, pool: unknown, setUp: string): Promise<Library> {
  const { CamelCasePlugin, Kysely, ParseJSONResultsPlugin, [dialect]: Dialect, sql } = await load('kysely');
  const onCreateConnection = (connection: any) => connection.executeQuery({ sql: setUp, parameters: [] });
  const db = new Kysely({
    dialect: new Dialect({ pool, onCreateConnection }),
    plugins: [new CamelCasePlugin({ upperCase: false }), new ParseJSONResultsPlugin()],
  });
  return {
    adapter: (options) => fromKysely(db, options),
    root: db,
    transaction: (work) => db.transaction().execute(work),
    run: async (handle, text) => (await sql.raw(text).execute(handle)).rows,
    close: () => db.destroy(),
  };
}

const onPostgres: Record<string, Open> = {
  async pg(url, size) {
    const pool = await poolFor(url, size);
    return {
      adapter: (options) => fromPg(pool, options),
      root: pool,
      transaction: (work) => inTransaction(pool, work),
      run: async (handle, sql) => (await handle.query(sql)).rows,
      close: () => pool.end(),
    };
  },
  async TypeORM(url, size) {
    const { DataSource } = await load('typeorm');
    return typeOrm(
      await new DataSource({ type: 'postgres', url, extra: await poolOptions(url, size) }).initialize(),
    );
  },
  async Prisma(url, size) {
    const { PrismaClient } = await loadPrismaClient('postgresql');
    const { PrismaPg } = await load('@prisma/adapter-pg');
    return prisma(new PrismaClient({ adapter: new PrismaPg({ connectionString: url, max: size }) }));
  },
  Drizzle: async (url, size) => drizzle('node-postgres', await poolFor(url, size)),
  Kysely: async (url, size) =>
    kysely('PostgresDialect', await poolFor(url, size), 'PREPARE set_up AS SELECT 1'),
};

const mysqlPoolFor = async (uri: string, connectionLimit: number) =>
  (await load('mysql2')).createPool({ uri, connectionLimit });

const onMysql = (engine: Engine): Record<string, Open> => ({
  async mysql2(url, size) {
    const pool = await mysqlPoolFor(url, size);
    const root = pool.promise();
    return {
      // One server gets the pool of the callback API, and the other that of the promise API.
      adapter: (options) => fromMysql2(engine === 'mysql' ? root : pool, options),
      root,
      transaction: (work) => inTransaction(root, work),
      run: async (handle, sql) => (await handle[sql.startsWith('INSERT') ? 'execute' : 'query'](sql))[0],
      close: () => root.end(),
    };
  },
  async TypeORM(url, size) {
    const { DataSource } = await load('typeorm');
    return typeOrm(await new DataSource({ type: engine, url, poolSize: size }).initialize());
  },
  async Prisma(url, size) {
    const { PrismaClient } = await loadPrismaClient('mysql');
    const { PrismaMariaDb } = await load('@prisma/adapter-mariadb');
    const address = `${url.replace('mysql:', 'mariadb:')}?connectionLimit=${size}`;
    return prisma(new PrismaClient({ adapter: new PrismaMariaDb(address) }));
  },
  Drizzle: async (url, size) => drizzle('mysql2', (await mysqlPoolFor(url, size)).promise()),
  Kysely: async (url, size) =>
    kysely('MysqlDialect', await mysqlPoolFor(url, size), 'SET @set_up = EXP(1000 * COALESCE(@set_up, 0))'),
});

/** The shipped adapters on a server. */
const adaptersOn = (engine: Engine): Record<string, Open> => ({
  ...(engine === 'postgres' ? onPostgres : onMysql(engine)),
  ...ormsOn(engine, load),
});

/** `npm test` has time only for the drivers. The other libraries run when `WARREN_ENGINE` names a server. */
export const adaptersUnderTest = testEngines.flatMap((engine) =>
  Object.entries(adaptersOn(engine))
    .filter(([name]) => chosenEngine || name === 'pg' || name === 'mysql2')
    // With two connections, a leaked one or a late write soon meets another transaction.
    .map(([name, open]) => [name, (url: string, poolSize = 2) => open(url, poolSize), engine] as const),
);

/** A user's own `Database` on MySQL. */
export async function openOwnMysql(url: string): Promise<Library> {
  const { default: knex } = await import('knex');
  const db = knex({ client: 'mysql2', connection: url, pool: { min: 0, max: 2 }, log: { warn: () => {} } });
  const run = async (handle: any, sql: string, values: readonly unknown[] = []) =>
    [(await handle.raw(sql, values))[0]].flat();
  const database: Database<any> = {
    dialect: 'mysql',
    query: (sql, values, tx) => run(tx ?? db, sql, values),
    transaction: (work) => db.transaction(work),
    isTransaction: (tx: any) => tx?.isTransaction === true && !tx.isCompleted(),
  };
  return {
    adapter: (options) => ({ ...database, ...options }) as Database,
    root: db,
    transaction: (work) => db.transaction(work),
    run,
    close: () => db.destroy(),
  };
}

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
  leaveWasmUnoptimised();
  const db = await (versions ? (await load('@electric-sql/pglite')).PGlite.create() : openPGlite());
  return {
    adapter: (options) => fromPGlite(db, options),
    root: db,
    transaction: (work) => db.transaction(work),
    run: async (handle, sql) => (await handle.query(sql)).rows,
    close: () => db.close(),
  };
}
