import { expect, test } from 'vitest';
import { mysqlDialect } from '../../../lib/persistence/adapters/mysql/dialect.js';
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

test.each([
  ['commit', ['commit work', '# done\nCOMMIT', 'BEGIN', 'START TRANSACTION READ ONLY', '/*!50000 COMMIT */']],
  [
    'commit',
    ['TRUNCATE t', 'create table t (n int)', 'LOCK TABLES t WRITE', 'ANALYZE TABLE t', 'SET autocommit = 1'],
  ],
  [
    'commit',
    ["INSERT INTO t VALUES ('it\\'s'); COMMIT", 'ROLLBACK; DO 1', 'SET STATEMENT a = 1 FOR DROP TABLE t'],
  ],
  ['rollback', ['ROLLBACK', '/* no */ rollback work;', 'ROLLBACK AND CHAIN']],
  [
    undefined,
    ['ROLLBACK TO a', 'rollback work to savepoint `a b`', 'ROLLBACK TO SAVEPOINT`a`', 'SET autocommit = 0'],
  ],
  [
    undefined,
    ['CREATE TEMPORARY TABLE t (n int)', 'DROP TEMPORARY TABLE t', 'CALL p()', 'BEGIN NOT ATOMIC DO 1; END'],
  ],
  [
    undefined,
    ["SELECT '; COMMIT'", "SELECT '\\'; COMMIT'", 'SELECT `;drop`, ";drop"', 'SELECT 1 -- ; commit'],
  ],
])('on MySQL, the ending is %s for %j', (ending, texts) => {
  expect(texts.map(mysqlDialect.endingOf)).toEqual(texts.map(() => ending));
});

test.each([
  [mysqlDialect, "'"],
  [postgresDialect, "E'"],
])('a string may have millions of escapes, and end in an escaped backslash', ({ endingOf }, opening) => {
  const insert = `INSERT INTO t VALUES (${opening}it''s${"\\'a".repeat(5_000_000)}; COMMIT; \\\\');`;

  expect([endingOf(insert), endingOf(`${insert} COMMIT`)]).toEqual([undefined, 'commit']);
});
