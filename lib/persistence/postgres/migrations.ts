import { postgresDialect } from '../adapters/postgres/dialect.js';
import { Migrator } from '../store/migrator.js';
import type { SchemaStore } from '../store/store.js';
import { messageFunctions } from './functions.js';
import type { SqlClient } from './sql-client.js';

export function schemaOf(sql: SqlClient): SchemaStore {
  return new Migrator({
    name: sql.schema,
    clock: sql.clock,
    dialect: postgresDialect,
    sqlCommand: 'sql',
    versions: migrationStatements(sql.schema).map((statement) => [statement]),
    run: (statement) => sql.slow.rows(() => statement),
    async installedVersion() {
      const { found } = await sql.row<{ found: string | null }>(
        ({ schema, text }) => `SELECT to_regclass(${text(`${schema}.migrations`)})::text AS found`,
      );
      if (!found) return 0;
      const { version } = await sql.row<{ version: string }>(
        ({ schema }) => `SELECT coalesce(max(version), 0)::text AS version FROM ${schema}.migrations`,
      );
      return Number(version);
    },
  });
}

/** Keys share this many advisory locks, so that a transaction with very many keys cannot fill the lock table. */
const KEY_LOCKS = 1024;

/** These tables are emptied all the time, so they are vacuumed by their dead rows and not by their size. */
const QUEUE_STORAGE =
  'WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000, vacuum_truncate = false)';

/** The first migration: the outbox, its scheduled and held messages, the relay's lease, and the inbox. */
const outboxTables = (schema: string): string => `
CREATE SEQUENCE ${schema}.message_ids;

-- Messages that are ready to leave. The relay reads nothing else on its usual path.
CREATE TABLE ${schema}.outbox (
  id bigint NOT NULL DEFAULT nextval('${schema}.message_ids'),
  created_at timestamptz NOT NULL DEFAULT clock_timestamp(),
  owner text COLLATE "C" NOT NULL,
  key text COLLATE "C",
  envelope text NOT NULL,
  body bytea NOT NULL,
  PRIMARY KEY (owner, id)
) ${QUEUE_STORAGE};

-- Messages that wait for their time.
CREATE TABLE ${schema}.scheduled (
  id bigint NOT NULL DEFAULT nextval('${schema}.message_ids'),
  due_at timestamptz NOT NULL,
  owner text COLLATE "C" NOT NULL,
  schedule_id text COLLATE "C",
  key text COLLATE "C",
  envelope text NOT NULL,
  body bytea NOT NULL,
  PRIMARY KEY (owner, due_at, id)
);
CREATE UNIQUE INDEX ON ${schema}.scheduled (schedule_id, owner) WHERE schedule_id IS NOT NULL;

-- Keys with a message that the broker refused. A message without a key is blocked under its id.
CREATE TABLE ${schema}.blocked_keys (
  retry_at timestamptz NOT NULL,
  owner text COLLATE "C" NOT NULL,
  key text COLLATE "C" NOT NULL,
  PRIMARY KEY (key, owner)
);
CREATE INDEX ON ${schema}.blocked_keys (owner, retry_at);

-- The messages of the blocked keys. A refused one has an error, and the others wait behind it.
CREATE TABLE ${schema}.held (
  id bigint PRIMARY KEY,
  created_at timestamptz NOT NULL,
  attempts int NOT NULL DEFAULT 0,
  error text,
  owner text COLLATE "C" NOT NULL,
  key text COLLATE "C" NOT NULL,
  envelope text NOT NULL,
  body bytea NOT NULL,
  FOREIGN KEY (key, owner) REFERENCES ${schema}.blocked_keys
) ${QUEUE_STORAGE};
CREATE INDEX ON ${schema}.held (key, owner, id);

CREATE TABLE ${schema}.leases (
  owner text COLLATE "C" PRIMARY KEY,
  holder text NOT NULL,
  expires_at timestamptz NOT NULL
);

-- Messages that have taken effect. The digest stands for the message's queue, route and id.
CREATE TABLE ${schema}.inbox (
  handled_at timestamptz NOT NULL,
  digest bytea NOT NULL,
  owner text COLLATE "C" NOT NULL,
  message text NOT NULL,
  PRIMARY KEY (digest, owner)
);
CREATE INDEX ON ${schema}.inbox (owner, handled_at);

-- A message with a key gets its final id during the commit, under its key's lock, so that ids are in commit order.
-- The first step notes the key. Its update queues the second step behind all of the transaction's other deferred
-- checks, so that no transaction waits for a row while it holds a key's lock.
CREATE FUNCTION ${schema}.note_key() RETURNS trigger LANGUAGE plpgsql SET enable_seqscan = off AS $function$
DECLARE
  noted text := coalesce(current_setting('warren.key_locks', true), '');
  wanted text := ',' || ((TG_RELID::bigint << 31) + (hashtext(NEW.key) & ${KEY_LOCKS - 1})) || ',';
BEGIN
  IF strpos(noted || ',', wanted) = 0 THEN
    noted := set_config('warren.key_locks', noted || rtrim(wanted, ','), true);
  END IF;
  UPDATE ${schema}.outbox SET created_at = DEFAULT WHERE ctid = NEW.ctid;
  RETURN NULL;
END $function$;

-- The second step takes all the noted locks in one order, which rules out a deadlock between keys.
CREATE FUNCTION ${schema}.assign_id() RETURNS trigger LANGUAGE plpgsql SET enable_seqscan = off AS $function$
DECLARE
  noted text := substr(current_setting('warren.key_locks', true), 2);
BEGIN
  IF strpos(noted, ',') > 0 THEN
    PERFORM pg_advisory_xact_lock(wanted) FROM unnest(string_to_array(noted, ',')::bigint[]) wanted ORDER BY wanted;
    noted := set_config('warren.key_locks', '', true);
  ELSIF noted <> '' THEN
    -- For the usual single key, an assignment costs far less than a query.
    noted := pg_advisory_xact_lock(noted::bigint)::text;
  END IF;
  UPDATE ${schema}.outbox SET id = DEFAULT WHERE ctid = NEW.ctid;
  RETURN NULL;
END $function$;

CREATE CONSTRAINT TRIGGER note_key AFTER INSERT ON ${schema}.outbox DEFERRABLE INITIALLY DEFERRED
  FOR EACH ROW WHEN (NEW.key IS NOT NULL) EXECUTE FUNCTION ${schema}.note_key();
CREATE CONSTRAINT TRIGGER assign_id AFTER UPDATE OF created_at ON ${schema}.outbox DEFERRABLE INITIALLY DEFERRED
  FOR EACH ROW EXECUTE FUNCTION ${schema}.assign_id();`;

/** The second migration: one row for each saga. A running saga's steps change no indexed column. */
const sagaTable = (schema: string): string => `
CREATE TABLE ${schema}.sagas (
  started_at timestamptz NOT NULL,
  updated_at timestamptz NOT NULL,
  completed_at timestamptz,
  owner text COLLATE "C" NOT NULL,
  name text COLLATE "C" NOT NULL,
  key text COLLATE "C" NOT NULL,
  -- JSON. It is null only inside the transaction that starts the saga.
  state text,
  -- A JSON object with the token of each timeout that is set.
  timeouts text NOT NULL DEFAULT '{}',
  PRIMARY KEY (key, name, owner)
) WITH (fillfactor = 80);
CREATE INDEX ON ${schema}.sagas (owner, name, started_at) WHERE completed_at IS NULL;
CREATE INDEX ON ${schema}.sagas (owner, completed_at) WHERE completed_at IS NOT NULL;`;

/** The third migration: the broker of each owner. A column without a default rewrites nothing, and needs no new grant. */
const brokerMarkerColumn = (schema: string): string => `
ALTER TABLE ${schema}.leases
  -- The name of a queue that exists only in the virtual host to which the owner's messages belong.
  ADD COLUMN marker text,
  -- The holder for which the marker was written or kept.
  ADD COLUMN marked_for text;`;

/**
 * The fourth migration adds a saga's version, its due times and its ending, and reads no row. Release 0.2.0 steps a saga
 * without writing these columns, so `stamped_at` says when they were last written.
 */
const sagaDetails = (schema: string): string => `
ALTER TABLE ${schema}.sagas
  ADD COLUMN version int NOT NULL DEFAULT 1,
  -- A JSON object with the due time of each timeout, by its token.
  ADD COLUMN due_times text,
  -- JSON.
  ADD COLUMN ended_by text,
  ADD COLUMN stamped_at timestamptz,
  -- Code that knows no versions would take a newer state for version 1, so its step fails.
  ADD CONSTRAINT this_saga_needs_a_newer_instance
    CHECK (version = 1 OR stamped_at = updated_at OR stamped_at < started_at) NOT VALID;`;

/** The fifth migration: the patterns under which an inbox id has been handled, and the function that cancels a scheduled message. */
const inboxPatterns = (schema: string): string => `
-- Handlers of the Nest dialect share a route, so each adds its pattern. Where it is null, the row counts for all.
ALTER TABLE ${schema}.inbox ADD patterns text[];

-- Above READ COMMITTED, a search would make unrelated transactions conflict, and a row that the relay has taken
-- meanwhile would fail the caller's. An upsert finds the row without either.
CREATE FUNCTION ${schema}.cancel_scheduled(of_owner text, name text) RETURNS boolean
LANGUAGE plpgsql SET enable_seqscan = off AS $function$
DECLARE
  place tid;
  was_there boolean;
BEGIN
  IF current_setting('transaction_isolation') = 'read committed' THEN
    DELETE FROM ${schema}.scheduled WHERE schedule_id = name AND owner = of_owner;
    RETURN FOUND;
  END IF;
  INSERT INTO ${schema}.scheduled AS found_row (due_at, owner, schedule_id, envelope, body)
  VALUES ('infinity', of_owner, name, '', '')
  ON CONFLICT (schedule_id, owner) WHERE schedule_id IS NOT NULL DO UPDATE SET key = found_row.key
  RETURNING ctid, envelope <> '' INTO place, was_there;
  DELETE FROM ${schema}.scheduled WHERE ctid = place;
  RETURN was_there;
END $function$;
-- It runs with its caller's rights. A database that withholds this by default would need a grant that no release has asked for.
GRANT EXECUTE ON FUNCTION ${schema}.cancel_scheduled TO PUBLIC;`;

/** The sixth migration: one row for each shared limit, which is rewritten many times a second. */
const limitTable = (schema: string): string => `
CREATE TABLE ${schema}.limits (
  name text COLLATE "C" PRIMARY KEY,
  -- An object with the note of each process that uses the limit.
  members jsonb NOT NULL,
  -- Tells the server of the last post from any other, and dates the first post after a change.
  server_started_at timestamptz NOT NULL DEFAULT pg_postmaster_start_time(),
  server_changed_at timestamptz
) WITH (fillfactor = 20, toast_tuple_target = 8160);`;

/** The seventh migration: one row for each recurring job. No column that changes has an index. */
const recurringJobs = (schema: string): string => `
CREATE TABLE ${schema}.recurring_jobs (
  -- The lease of the run that is under way.
  held_until timestamptz,
  holder text,
  owner text COLLATE "C" NOT NULL,
  name text COLLATE "C" NOT NULL,
  -- Changes whenever the schedule does.
  revision text,
  -- JSON: the schedule in force, and how far it has been sent.
  schedule text,
  -- JSON: the last run, and the ids of the latest messages that were handled.
  runs text,
  PRIMARY KEY (owner, name)
) WITH (fillfactor = 50);`;

/**
 * The statements of each version, for a quoted schema name. Version 1 is the first entry. A released entry never
 * changes, and a new one only adds, so that older code keeps working on a newer schema.
 */
const MIGRATIONS = [
  outboxTables,
  sagaTable,
  brokerMarkerColumn,
  sagaDetails,
  inboxPatterns,
  limitTable,
  recurringJobs,
  messageFunctions,
];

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
