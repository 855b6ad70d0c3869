/** Keys share this many advisory locks, so that a transaction with very many keys cannot fill the lock table. */
const KEY_LOCKS = 1024;

/** These tables are emptied all the time, so they are vacuumed by their dead rows and not by their size. */
const QUEUE_STORAGE =
  'WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 5000, vacuum_truncate = false)';

/** The first migration: the outbox, its scheduled and held messages, the relay's lease, and the inbox. */
export const outboxTables = (schema: string): string => `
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
