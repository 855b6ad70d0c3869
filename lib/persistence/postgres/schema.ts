import { databaseError, type SchemaStore } from '../store/store.js';
import { configError, RabbitError } from '../../primitives/errors.js';
import type { Log } from '../../primitives/logging/log.js';
import { errorText } from '../../primitives/logging/text.js';
import { isConflict, isLockTimeout } from '../adapters/dialect.js';
import { migrationStatements, SCHEMA_VERSION } from './migrations.js';
import { DEFAULT_SCHEMA, type SqlClient } from './sql-client.js';

const PATIENCE_MS = 300_000;
const MAX_PAUSE_MS = 2000;

export function schemaOf(sql: SqlClient): SchemaStore {
  return {
    version: SCHEMA_VERSION,
    migrate: (log) => migrate(sql, log),
    requireMigrated: () => requireMigrated(sql),
  };
}

/** The version of the tables in the database, or 0 when there are none. */
async function installedVersion(sql: SqlClient): Promise<number> {
  try {
    const { found } = await sql.row<{ found: string | null }>(
      ({ schema, text }) => `SELECT to_regclass(${text(`${schema}.migrations`)})::text AS found`,
    );
    if (!found) return 0;
    const { version } = await sql.row<{ version: string }>(
      ({ schema }) => `SELECT coalesce(max(version), 0)::text AS version FROM ${schema}.migrations`,
    );
    return Number(version);
  } catch (cause) {
    throw databaseError('The outbox cannot read its database', cause);
  }
}

const commandFor = ({ schema }: SqlClient, command: string): string =>
  `"warren db ${command}${schema === DEFAULT_SCHEMA ? '' : ` --schema ${schema}`}"`;

async function migrate(sql: SqlClient, log?: Pick<Log, 'warn'>): Promise<number> {
  const found = await installedVersion(sql);
  for (const [index, statement] of migrationStatements(sql.schema).entries()) {
    if (index < found) continue;
    try {
      await runPatiently(sql, statement, log);
    } catch (cause) {
      // Above READ COMMITTED, an instance that waited for the lock cannot see that another has done the work.
      if ((await installedVersion(sql)) > index) continue;
      const remedy = isLockTimeout(cause)
        ? 'try again when the backup or the long transaction that uses its tables has ended'
        : `let a user who may create tables run the SQL that ${commandFor(sql, 'sql')} prints`;
      const message = `The schema "${sql.schema}" cannot be migrated: ${errorText(cause)}; ${remedy}`;
      throw new RabbitError(isLockTimeout(cause) ? 'DATABASE' : 'CONFIG', message, { cause });
    }
  }
  return found;
}

/** A migration gives up its wait for a table soon, so that the app's writes do not pile up behind it, and tries again. */
async function runPatiently(
  sql: SqlClient,
  statement: string,
  log: Pick<Log, 'warn'> | undefined,
): Promise<void> {
  const giveUpAt = sql.clock.elapsed() + PATIENCE_MS;
  for (let tries = 1; ; tries++) {
    try {
      await sql.rows(() => statement, undefined, { isSlow: true });
      return;
    } catch (error) {
      if (!(isLockTimeout(error) || isConflict(error)) || sql.clock.elapsed() > giveUpAt) throw error;
      if (tries === 1 && isLockTimeout(error))
        log?.warn(
          `The migration of the schema "${sql.schema}" waits for a lock, as behind a backup or a long transaction. Next: further tries, for up to five minutes.`,
        );
      await sql.clock.sleep(sql.clock.random() * MAX_PAUSE_MS);
    }
  }
}

async function requireMigrated(sql: SqlClient): Promise<void> {
  const found = await installedVersion(sql);
  if (found >= SCHEMA_VERSION) return;
  const state =
    found === 0 ? 'has no outbox tables' : `has version ${found}, and ${SCHEMA_VERSION} is needed`;
  const remedy = `run ${commandFor(sql, 'migrate')}, or the SQL that ${commandFor(sql, 'sql')} prints`;
  throw configError([`The schema "${sql.schema}" ${state}; ${remedy}`]);
}
