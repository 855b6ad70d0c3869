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
