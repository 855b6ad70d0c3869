import { type Command, Option } from 'commander';
import { ignore } from '../../primitives/waiting.js';
import { errorText } from '../../primitives/logging/text.js';
import { DEFAULT_SCHEMA, schemaName, SqlClient } from '../../persistence/postgres/sql-client.js';
import { CommandError, UsageError } from './exit.js';
import { parsedBy } from './option-values.js';

const CONNECT_TIMEOUT_MS = 10_000;
const ANSWER_TIMEOUT_MS = 60_000;

export interface DatabaseFlags {
  readonly databaseUrl?: string;
  readonly schema: string;
}

export const schemaOption = (): Option =>
  new Option('--schema <name>', "the schema of the outbox's tables")
    .default(DEFAULT_SCHEMA)
    .argParser(parsedBy(schemaName));

/** The URL has no default, so that nothing reaches a database that was not named. */
export function addDatabaseOptions(command: Command): Command {
  const url = new Option('--database-url <url>', 'the database, as postgres://user:password@host:port/name');
  return command.addOption(url.env('DATABASE_URL')).addOption(schemaOption());
}

/** Connects for the length of `work`. */
export async function withDatabase<T>(
  flags: DatabaseFlags,
  work: (sql: SqlClient) => Promise<T>,
): Promise<T> {
  const url = flags.databaseUrl?.trim();
  if (!url) throw new UsageError('no database is named; give --database-url, or set DATABASE_URL');
  if (!/^postgres(ql)?:\/\//.test(url))
    throw new UsageError('the URL of the database must start with postgres:// or postgresql://');
  const { Client } = await loadPg();
  const client = new Client({
    connectionString: url,
    connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
    query_timeout: ANSWER_TIMEOUT_MS,
  });
  client.on('error', ignore);
  try {
    await client.connect().catch((error: unknown) => {
      throw new CommandError(`cannot connect to the database: ${errorText(error)}`);
    });
    const query = async (sql: string, values: readonly unknown[]): Promise<unknown[]> =>
      (await client.query(sql, [...values])).rows;
    return await work(new SqlClient({ query }, flags.schema));
  } finally {
    await client.end();
  }
}

async function loadPg(): Promise<typeof import('pg').default> {
  try {
    return (await import('pg')).default;
  } catch (error) {
    if (!(error as NodeJS.ErrnoException).code?.endsWith('MODULE_NOT_FOUND')) throw error;
    throw new CommandError(
      'this command reaches PostgreSQL through the package pg, an optional peer that is not installed; ' +
        'run "npm install pg" in the project that has nestjs-warren',
    );
  }
}
