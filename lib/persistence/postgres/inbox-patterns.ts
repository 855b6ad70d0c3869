/** A migration: the patterns under which an inbox id has been handled, and the function that cancels a scheduled message. */
export const inboxPatterns = (schema: string): string => `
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
