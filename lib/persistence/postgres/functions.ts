/** The lower of a setting and a limit in milliseconds, as the text that `set_config` takes. For either, 0 means none. */
const tighter = (setting: string, limit: string): string =>
  `coalesce(least(nullif(extract(epoch FROM current_setting('${setting}')::interval) * 1000, 0), nullif(${limit}::bigint, 0)), 0)::bigint::text`;

/** Whether the transaction has the expected id or, where that is null, has written before. */
const IS_EXPECTED =
  '(CASE WHEN expected_id IS NULL THEN txid_current_if_assigned() IS NOT NULL ELSE txid_current()::text = expected_id END)';

/**
 * The eighth migration: the statements that run for every message. Planning them costs the server more than running
 * them, and it keeps a function's plans. Unlike a prepared statement's, those are kept for every library and behind any PgBouncer.
 */
export const messageFunctions = (schema: string): string => `
-- Gives the transaction's id. The limits end with the transaction, and never loosen the server's own.
CREATE FUNCTION ${schema}.limit_transaction(statement_ms text, idle_ms text) RETURNS text LANGUAGE plpgsql AS $function$
DECLARE
  lock_ms text := statement_ms;
BEGIN
  IF current_setting('statement_timeout') <> '0' OR current_setting('lock_timeout') <> '0'
    OR current_setting('idle_in_transaction_session_timeout') <> '0' THEN
    statement_ms := ${tighter('statement_timeout', 'statement_ms')};
    lock_ms := ${tighter('lock_timeout', 'lock_ms')};
    idle_ms := ${tighter('idle_in_transaction_session_timeout', 'idle_ms')};
  END IF;
  -- An assignment costs far less than a query.
  lock_ms := set_config('statement_timeout', statement_ms, true) || set_config('lock_timeout', lock_ms, true)
    || set_config('idle_in_transaction_session_timeout', idle_ms, true);
  RETURN txid_current();
END $function$;

-- Each line of entries is a digest in hex, followed by its message. Gives a letter for each: t if it was new, or else f.
-- Another transaction that has the same message may belong to a frozen process, so the wait for it is short.
CREATE FUNCTION ${schema}.record_messages(of_owner text, pattern text, entries text, moment timestamptz) RETURNS text
LANGUAGE plpgsql SET lock_timeout = 250 AS $function$
DECLARE
  entry text;
  letters text;
BEGIN
  FOREACH entry IN ARRAY string_to_array(entries, chr(10)) LOOP
    INSERT INTO ${schema}.inbox AS known (digest, owner, message, handled_at, patterns)
    VALUES (decode(left(entry, 64), 'hex'), of_owner, substr(entry, 65), moment, ARRAY[pattern])
    ON CONFLICT (digest, owner) DO UPDATE
    SET patterns = known.patterns || excluded.patterns, handled_at = excluded.handled_at
    WHERE NOT known.patterns @> excluded.patterns;
    letters := concat(letters, FOUND);
  END LOOP;
  RETURN letters;
END $function$;

-- Gives t, or a dash if this is not the expected transaction, followed by the transaction's id.
CREATE FUNCTION ${schema}.add_message(
  expected_id text, of_owner text, of_key text, new_envelope text, new_body bytea, due timestamptz, of_schedule text
) RETURNS text LANGUAGE plpgsql AS $function$
BEGIN
  IF NOT ${IS_EXPECTED} THEN
    RETURN concat('-', txid_current());
  ELSIF due IS NULL THEN
    INSERT INTO ${schema}.outbox (owner, key, envelope, body) VALUES (of_owner, of_key, new_envelope, new_body);
  ELSE
    INSERT INTO ${schema}.scheduled (owner, key, envelope, body, due_at, schedule_id)
    VALUES (of_owner, of_key, new_envelope, new_body, due, of_schedule)
    ON CONFLICT (schedule_id, owner) WHERE schedule_id IS NOT NULL DO UPDATE
    SET (id, due_at, key, envelope, body) = (excluded.id, excluded.due_at, excluded.key, excluded.envelope, excluded.body);
  END IF;
  RETURN concat('t', txid_current());
END $function$;

-- Answers as add_message does, and with f if there was nothing to cancel.
CREATE FUNCTION ${schema}.cancel_message(expected_id text, of_owner text, of_schedule text) RETURNS text
LANGUAGE plpgsql AS $function$
BEGIN
  IF NOT ${IS_EXPECTED} THEN
    RETURN concat('-', txid_current());
  END IF;
  RETURN concat(${schema}.cancel_scheduled(of_owner, of_schedule), txid_current());
END $function$;

-- Gives a saga as JSON, or null if it is missing or expired. With may_add, an empty row stands in for a missing one, so
-- that there is something to lock. A stamp from before the start is that of an earlier saga with this key.
CREATE FUNCTION ${schema}.lock_saga(
  of_owner text, of_name text, of_key text, may_add boolean, moment timestamptz, retention_ms text
) RETURNS text LANGUAGE plpgsql SET enable_seqscan = off AS $function$
DECLARE
  saga record;
BEGIN
  IF may_add THEN
    INSERT INTO ${schema}.sagas AS known (started_at, updated_at, owner, name, key) VALUES (moment, moment, of_owner, of_name, of_key)
    ON CONFLICT (key, name, owner) DO UPDATE SET updated_at = known.updated_at RETURNING * INTO saga;
  ELSE
    SELECT * INTO saga FROM ${schema}.sagas WHERE key = of_key AND name = of_name AND owner = of_owner FOR NO KEY UPDATE;
  END IF;
  IF saga.state IS NULL OR saga.completed_at <= moment - retention_ms::bigint * interval '1 millisecond' THEN
    RETURN NULL;
  END IF;
  RETURN json_build_object(
    'state', saga.state, 'timeouts', saga.timeouts, 'dues', saga.due_times, 'completed', saga.completed_at,
    'version', CASE WHEN saga.stamped_at < saga.started_at THEN 1 ELSE saga.version END,
    'ending', CASE WHEN saga.stamped_at >= saga.started_at THEN saga.ended_by END,
    'stamped', extract(epoch FROM saga.stamped_at) * 1000);
END $function$;

-- The clock of a promoted replica may be behind, so no later step is dated before the start.
CREATE FUNCTION ${schema}.save_saga(
  of_owner text, of_name text, of_key text, is_new boolean, is_completed boolean, moment timestamptz,
  new_state text, new_version text, new_timeouts text, new_due_times text, new_ended_by text
) RETURNS text LANGUAGE plpgsql SET enable_seqscan = off AS $function$
BEGIN
  UPDATE ${schema}.sagas SET
    started_at = CASE WHEN is_new THEN moment ELSE started_at END,
    updated_at = CASE WHEN is_new THEN moment ELSE greatest(moment, started_at) END,
    stamped_at = CASE WHEN is_new THEN moment ELSE greatest(moment, started_at) END,
    completed_at = CASE WHEN NOT is_completed THEN NULL WHEN is_new THEN moment
      ELSE coalesce(completed_at, greatest(moment, started_at)) END,
    state = new_state, version = new_version::int, timeouts = new_timeouts, due_times = new_due_times, ended_by = new_ended_by
  WHERE key = of_key AND name = of_name AND owner = of_owner;
  RETURN NULL;
END $function$;

GRANT EXECUTE ON FUNCTION ${schema}.limit_transaction, ${schema}.record_messages, ${schema}.add_message,
  ${schema}.cancel_message, ${schema}.lock_saga, ${schema}.save_saga TO PUBLIC;`;
