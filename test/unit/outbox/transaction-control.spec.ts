import { expect, test } from 'vitest';
import { postgresDialect } from '../../../lib/persistence/adapters/postgres/dialect.js';

test.each([
  ['commit', ['COMMIT', ' end ;', '-- done\ncommit work', 'COMMIT AND CHAIN', "PREPARE TRANSACTION 'a'"]],
  ['commit', ["BEGIN; INSERT INTO t VALUES ('it''s'); COMMIT", 'ROLLBACK; INSERT INTO t VALUES (1)']],
  ['rollback', ['ROLLBACK', 'abort;', '/* no */ rollback transaction']],
  [
    undefined,
    [
      'ROLLBACK TO a',
      'rollback work to savepoint a',
      'SELECT CASE WHEN true THEN 1 END',
      'PREPARE a AS SELECT 1',
    ],
  ],
  [
    undefined,
    [
      "SELECT '; COMMIT'",
      "SELECT E'\\'; COMMIT'",
      'SELECT ";end"',
      'DO $a$ BEGIN NULL; END $a$',
      'SELECT 1 -- ; commit',
    ],
  ],
])('the ending is %s for %j', (ending, texts) => {
  expect(texts.map(postgresDialect.endingOf)).toEqual(texts.map(() => ending));
});
