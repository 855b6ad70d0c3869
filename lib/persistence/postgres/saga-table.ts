/** The second migration: one row for each saga. A running saga's steps change no indexed column. */
export const sagaTable = (schema: string): string => `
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

/**
 * Adds a saga's version, its due times and its ending, and reads no row. Release 0.2.0 steps a saga without writing these
 * columns, so `stamped_at` says when they were last written.
 */
export const sagaDetails = (schema: string): string => `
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
