import { configError } from '../../primitives/errors.js';
import { hasErrno, mysqlDialect } from '../adapters/mysql/dialect.js';
import { Migrator } from '../store/migrator.js';
import type { SchemaStore } from '../store/store.js';
import { KEY_LOCKS } from './commit-order.js';
import type { SqlClient } from './sql-client.js';

const NO_SUCH_TABLE = 1146;

/** A table's name has up to 64 characters, and the longest ending is `_recurring_jobs`. */
const MAX_PREFIX_LENGTH = 49;

export function schemaOf(sql: SqlClient): SchemaStore {
  return new Migrator({
    name: sql.schema,
    clock: sql.clock,
    dialect: mysqlDialect,
    sqlCommand: 'sql --dialect mysql',
    versions: migrationStatements(sql.schema),
    run: (statement) => sql.slow.change(() => statement),
    installedVersion: () =>
      sql
        .row<{ version: string | null }>(
          ({ table }) => `SELECT MAX(version) AS version FROM ${table('migrations')}`,
        )
        .then(
          ({ version }) => Number(version),
          (error: unknown) => (hasErrno(error, NO_SUCH_TABLE) ? 0 : Promise.reject(error)),
        ),
  });
}

type TableName = (name: string) => string;

/**
 * The first migration. Every text is binary, since the default collations take `abc` for `ABC`. Every time is in
 * microseconds since 1970, which no time zone changes.
 */
function firstTables(table: TableName): string[] {
  const create = (name: string, columns: string): string =>
    `CREATE TABLE IF NOT EXISTS ${table(name)} (${columns}\n) ENGINE = InnoDB ROW_FORMAT = DYNAMIC`;
  const digits = Array.from({ length: 16 }, (_, digit) => `SELECT ${digit}`).join(' UNION ');
  return [
    create(
      'migrations',
      `
  version INT NOT NULL PRIMARY KEY`,
    ),
    create(
      'outbox',
      `
  owner VARBINARY(512) NOT NULL,
  -- 0 is ready to leave, 1 is scheduled, and 2 is staged by a recurring job. A held message has the hash of its key.
  place BIGINT NOT NULL,
  id BIGINT NOT NULL,
  -- Tells apart the messages to which two processes gave one id.
  stamp BIGINT NOT NULL,
  due_at BIGINT NOT NULL,
  created_at BIGINT NOT NULL,
  key_hash BIGINT NOT NULL,
  size INT NOT NULL,
  attempts INT NOT NULL DEFAULT 0,
  error BLOB,
  order_key BLOB,
  schedule_id BLOB,
  envelope MEDIUMBLOB NOT NULL,
  \`body\` LONGBLOB NOT NULL,
  PRIMARY KEY (owner, place, id, stamp),
  INDEX by_due (owner, due_at, created_at)`,
    ),
    create(
      'key_locks',
      `
  slot INT NOT NULL PRIMARY KEY,
  -- The highest id that a message has had whose key falls into this slot.
  last_id BIGINT NOT NULL`,
    ),
    `INSERT IGNORE INTO ${table('key_locks')} (slot, last_id)
WITH digits (digit) AS (${digits})
SELECT a.digit * 256 + b.digit * 16 + c.digit AS slot, 0 FROM digits a, digits b, digits c
WHERE NOT EXISTS (SELECT 1 FROM ${table('migrations')}) HAVING slot < ${KEY_LOCKS} ORDER BY slot`,
    create(
      'blocked_keys',
      `
  owner VARBINARY(512) NOT NULL,
  key_hash BIGINT NOT NULL,
  retry_at BIGINT NOT NULL,
  -- Changes whenever the key gets more held messages.
  revision BIGINT NOT NULL,
  PRIMARY KEY (owner, key_hash),
  INDEX by_retry (owner, retry_at)`,
    ),
    create(
      'leases',
      `
  owner VARBINARY(512) NOT NULL PRIMARY KEY,
  expires_at BIGINT NOT NULL,
  changes BIGINT NOT NULL DEFAULT 0,
  holder VARBINARY(1024),
  adopter VARBINARY(512),
  -- The name of a queue that exists only in the virtual host to which the messages of the owner belong.
  marker VARBINARY(1024)`,
    ),
    create(
      'inbox',
      `
  -- Stands for the owner and for the queue, route, id and pattern of a message that has taken effect.
  digest BINARY(32) NOT NULL PRIMARY KEY,
  handled_at BIGINT NOT NULL,
  -- Tells the rows that one statement has added from those that it has found.
  writer BIGINT NOT NULL,
  owner VARBINARY(512) NOT NULL,
  message VARBINARY(1500) NOT NULL,
  INDEX by_expiry (owner, handled_at)`,
    ),
    create(
      'sagas',
      `
  -- Stands for the owner, the name and the key.
  digest BINARY(32) NOT NULL PRIMARY KEY,
  started_at BIGINT NOT NULL,
  updated_at BIGINT NOT NULL,
  completed_at BIGINT,
  starts BIGINT NOT NULL DEFAULT 1,
  version INT NOT NULL DEFAULT 1,
  owner VARBINARY(512) NOT NULL,
  name VARBINARY(2048) NOT NULL,
  saga_key BLOB NOT NULL,
  -- These three are JSON. The first two are null only inside the transaction that starts the saga.
  state LONGBLOB,
  timeouts MEDIUMBLOB,
  ended_by MEDIUMBLOB,
  INDEX by_kind (owner, name, completed_at, started_at),
  INDEX by_expiry (owner, completed_at)`,
    ),
    create(
      'limits',
      `
  name VARBINARY(2048) NOT NULL PRIMARY KEY,
  -- JSON with the note of each process that uses the limit.
  board MEDIUMBLOB,
  -- A line for each post since then, with its two times, its server and its note.
  posts MEDIUMBLOB`,
    ),
    create(
      'recurring_jobs',
      `
  owner VARBINARY(512) NOT NULL,
  name VARBINARY(2048) NOT NULL,
  -- The lease of the run that is under way.
  held_until BIGINT NOT NULL DEFAULT 0,
  claims BIGINT NOT NULL DEFAULT 0,
  holder BLOB,
  -- These three are JSON. The revision changes whenever the schedule does.
  revision BLOB,
  schedule BLOB,
  runs MEDIUMBLOB,
  PRIMARY KEY (owner, name)`,
    ),
  ];
}

/** Version 1 is the first entry. A released entry never changes, and a new one only adds. */
const MIGRATIONS = [firstTables];

/**
 * The statements of each version. DDL commits by itself, so each statement does nothing the second time, also beside
 * another instance that runs it, and a version is recorded last.
 */
export function migrationStatements(prefix: string): string[][] {
  if (prefix.length > MAX_PREFIX_LENGTH)
    throw configError([
      `On MySQL the schema is a prefix of the tables' names, and may have up to ${MAX_PREFIX_LENGTH} characters`,
    ]);
  const table: TableName = (name) => `\`${prefix}_${name}\``;
  return MIGRATIONS.map((migration, index) => [
    ...migration(table),
    `INSERT IGNORE INTO ${table('migrations')} (version) VALUES (${index + 1})`,
  ]);
}
