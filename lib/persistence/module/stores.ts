import type { Clock } from '../../primitives/clock.js';
import { optionParser, type OptionParser } from '../../primitives/option-parser.js';
import { type Database, hasMethods } from '../adapters/adapter.js';
import { migrationStatements as mysqlMigrations } from '../mysql/migrations.js';
import { mysqlOperatorStore, mysqlStore } from '../mysql/mysql-store.js';
import { SqlClient as MysqlClient } from '../mysql/sql-client.js';
import { migrationStatements as postgresMigrations } from '../postgres/migrations.js';
import { postgresOperatorStore, postgresStore } from '../postgres/postgres-store.js';
import { SqlClient as PostgresClient } from '../postgres/sql-client.js';
import type { OperatorStore, Store } from '../store/store.js';

// This is the only file that knows which stores there are.

export type { Database };
export { MYSQL_AUTOCOMMIT } from '../mysql/mysql-store.js';
export { DEFAULT_SCHEMA } from '../store/migrator.js';

export type DialectName = NonNullable<Database['dialect']>;

/** The schema's name is the only text that is put into statements, so it is limited to what needs no escaping. */
export const schemaName: OptionParser<string> = optionParser(
  'a name of up to 63 lower-case letters, digits and underscores that starts with no digit and not with pg_',
  (value) => (typeof value === 'string' && /^(?!pg_)[a-z_][a-z0-9_]{0,62}$/.test(value) ? value : undefined),
);

interface StoreContext {
  readonly schema: string;
  readonly clock: Clock;
  /** A store rolls back the transaction of a process that has been silent for this long. 0 means never. */
  readonly idleMs: number;
}

const OPEN_STORE = Symbol.for('nestjs-warren:open-store');

interface HandedIn {
  [OPEN_STORE]?: (context: StoreContext) => Store;
}

/** Gives a value for the `database` option that stands for a store which needs no client, such as one in memory. */
export function fromStore(open: (context: StoreContext) => Store): Database {
  return { [OPEN_STORE]: open } as HandedIn as Database;
}

export const databaseParser: OptionParser<Database> = optionParser(
  'what an adapter such as fromPg(pool) gives',
  (value) =>
    hasMethods(value, 'query', 'transaction', 'isTransaction') || (value as HandedIn | null)?.[OPEN_STORE]
      ? (value as Database)
      : undefined,
);

/** The store behind the `database` option. */
export function openStore(database: Database, context: StoreContext): Store {
  const { schema, clock, idleMs } = context;
  const open = database.dialect === 'mysql' ? mysqlStore : postgresStore;
  return (database as HandedIn)[OPEN_STORE]?.(context) ?? open(database, schema, clock, idleMs);
}

/** The store behind the command's own connection. */
export function openOperatorStore(
  connection: Pick<Database, 'query' | 'dialect'>,
  schema: string,
  clock: Clock,
): OperatorStore {
  return connection.dialect === 'mysql'
    ? mysqlOperatorStore(new MysqlClient(connection, schema, clock))
    : postgresOperatorStore(new PostgresClient(connection, schema, clock));
}

/** The statements that create or update the tables. They are safe to run again. */
export function migrationStatements(dialect: DialectName, schema: string): string[] {
  return dialect === 'mysql' ? mysqlMigrations(schema).flat() : postgresMigrations(schema);
}
