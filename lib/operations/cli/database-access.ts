import { type Command, Option } from 'commander';
import {
  type Database,
  DEFAULT_SCHEMA,
  MYSQL_AUTOCOMMIT,
  openOperatorStore,
  schemaName,
} from '../../persistence/module/stores.js';
import type { OperatorStore } from '../../persistence/store/store.js';
import { errorText, ignore } from '../../primitives/errors.js';
import { CommandError, type Invocation, UsageError } from './invocation.js';
import { mysqlOptionsOf } from './mysql-url.js';
import { parsedBy, VariableOption } from './option-values.js';

const CONNECT_TIMEOUT_MS = 10_000;
const ANSWER_TIMEOUT_MS = 60_000;
const MAX_CONNECTIONS = 2;

export interface DatabaseFlags {
  readonly databaseUrl?: string;
  readonly schema: string;
}

export const schemaOption = (): Option =>
  new Option('--schema <name>', "the schema of the outbox's tables; on MySQL, the prefix of their names")
    .default(DEFAULT_SCHEMA)
    .argParser(parsedBy(schemaName));

/** The URL has no default, so that nothing reaches a database that was not named. */
export function addDatabaseOptions(command: Command): Command {
  const url = new VariableOption(
    '--database-url <url>',
    'the database, as postgres://user:password@host:port/name or mysql://...',
    'DATABASE_URL',
  );
  return command.addOption(url).addOption(schemaOption());
}

/** The command's own connections, which are replaced when they are lost. */
interface Pool extends Pick<Database, 'query' | 'dialect'> {
  /** Rejects unless a connection can be made. */
  connect(): Promise<void>;
  end(): Promise<void>;
}

/** Connects for the length of `work`. */
export async function withDatabase<T>(
  cli: Invocation,
  flags: DatabaseFlags,
  work: (store: OperatorStore) => Promise<T>,
): Promise<T> {
  const url = flags.databaseUrl?.trim();
  if (!url) throw new UsageError('no database is named; give --database-url, or set DATABASE_URL');
  const isMysql = /^(mysql|mariadb):\/\//.test(url);
  if (!isMysql && !/^postgres(ql)?:\/\//.test(url))
    throw new UsageError(
      'the URL of the database must start with postgres://, postgresql://, mysql:// or mariadb://',
    );
  const pool = await (isMysql ? mysqlPool(url) : postgresPool(url));
  try {
    await pool.connect().catch((error: unknown) => {
      throw new CommandError(`cannot connect to the database: ${errorText(error)}`);
    });
    return await work(openOperatorStore(pool, flags.schema, cli.shell.clock));
  } finally {
    await pool.end();
  }
}

/** As `withDatabase`, for work that needs the tables in their current version. */
export const withTables: typeof withDatabase = (cli, flags, work) =>
  withDatabase(cli, flags, (store) => store.schema.requireMigrated().then(() => work(store)));

async function postgresPool(url: string): Promise<Pool> {
  const pg = (await import('pg').catch(missingPeer('PostgreSQL', 'pg'))).default;
  const pool = new pg.Pool({
    connectionString: url,
    max: MAX_CONNECTIONS,
    connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
    query_timeout: ANSWER_TIMEOUT_MS,
  });
  pool.on('error', ignore);
  return {
    query: async (sql, values) => (await pool.query(sql, [...values])).rows,
    connect: async () => (await pool.connect()).release(),
    end: () => pool.end(),
  };
}

async function mysqlPool(url: string): Promise<Pool> {
  const options = await mysqlOptionsOf(url);
  const mysql = (await import('mysql2/promise').catch(missingPeer('MySQL', 'mysql2'))).default;
  const pool = mysql.createPool({
    ...options,
    connectionLimit: MAX_CONNECTIONS,
    connectTimeout: CONNECT_TIMEOUT_MS,
  });
  pool.pool.on('connection', (connection) => connection.query(MYSQL_AUTOCOMMIT, ignore));
  return {
    dialect: 'mysql',
    async query(sql, values) {
      const connection = await pool.getConnection();
      try {
        const [result] = await connection.query({ sql, timeout: ANSWER_TIMEOUT_MS }, [...values]);
        connection.release();
        return Array.isArray(result) ? result : [result];
      } catch (error) {
        // After a timeout, the connection would make every later statement wait for the lost answer.
        connection.destroy();
        throw error;
      }
    },
    connect: async () => (await pool.getConnection()).release(),
    end: () => pool.end().catch(ignore),
  };
}

const missingPeer =
  (server: string, name: string) =>
  (error: NodeJS.ErrnoException): never => {
    if (!error.code?.endsWith('MODULE_NOT_FOUND')) throw error;
    throw new CommandError(
      `this command reaches ${server} through the package ${name}, an optional peer that is not installed; ` +
        `run "npm install ${name}" in the project that has nestjs-warren`,
    );
  };
