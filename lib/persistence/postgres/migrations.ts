import { brokerMarkerColumn } from './lease-queries.js';
import { inboxPatterns } from './inbox-patterns.js';
import { outboxTables } from './outbox-tables.js';
import { sagaDetails, sagaTable } from './saga-table.js';

/**
 * The statements of each version, for a quoted schema name. Version 1 is the first entry. A released entry never
 * changes, and a new one only adds, so that older code keeps working on a newer schema.
 */
const MIGRATIONS: readonly ((schema: string) => string)[] = [
  outboxTables,
  sagaTable,
  brokerMarkerColumn,
  sagaDetails,
  inboxPatterns,
];

export const SCHEMA_VERSION: number = MIGRATIONS.length;

/** The first half of the advisory lock that migrations take: "warr" in ASCII. */
const MIGRATION_LOCK = 0x77617272;

/** One statement for each version. Each is atomic, waits for others who migrate, and does nothing the second time. */
export function migrationStatements(name: string): string[] {
  const schema = `"${name}"`;
  return MIGRATIONS.map(
    (migration, index) => `DO $migration$
DECLARE
  usual_lock_timeout text := current_setting('lock_timeout');
BEGIN
PERFORM pg_advisory_xact_lock(${MIGRATION_LOCK}, 0);
-- IF NOT EXISTS would ask for the right to create schemas even when this one is there.
IF NOT EXISTS (SELECT FROM pg_namespace WHERE nspname = '${name}') THEN CREATE SCHEMA ${schema}; END IF;
CREATE TABLE IF NOT EXISTS ${schema}.migrations (
  version int PRIMARY KEY,
  applied_at timestamptz NOT NULL DEFAULT clock_timestamp()
);
IF EXISTS (SELECT FROM ${schema}.migrations WHERE version = ${index + 1}) THEN RETURN; END IF;
INSERT INTO ${schema}.migrations (version) VALUES (${index + 1});
-- The app's statements would queue up behind a long wait for a table.
PERFORM set_config('lock_timeout', '1s', true);
${migration(schema)}
-- A migration tool may run more in this transaction.
PERFORM set_config('lock_timeout', usual_lock_timeout, true);
END $migration$`,
  );
}
