import { readdirSync, readFileSync } from 'node:fs';
import ts from 'typescript';
import { expect, test } from 'vitest';

const lib = new URL('../../../lib/', import.meta.url);
const BELOW_SEAM = /^persistence\/(postgres|mysql|adapters)\//;
/** The file that chooses a store, and the entry point that exports the adapters. */
const MAY_IMPORT = ['persistence/module/stores.ts', 'outbox.ts'];

const SQL =
  /\b(SELECT\s|INSERT INTO|DELETE FROM|UPDATE\s.*\sSET|(CREATE|ALTER|DROP) (TABLE|INDEX|SCHEMA|FUNCTION)|WHERE\s|SET TRANSACTION)|^(BEGIN|COMMIT|ROLLBACK)$|\b(pg|txid)_[a-z]/s;
const SQLSTATE = /\b(\d\dP\d\d|40001|25006|23505)\b/;

const sources = readdirSync(lib, { recursive: true, encoding: 'utf8' })
  .filter((file) => file.endsWith('.ts'))
  .map((file) => ({ file, source: readFileSync(new URL(file, lib), 'utf8') }));
const aboveSeam = sources.filter(({ file }) => !BELOW_SEAM.test(file));

/** The strings, templates and patterns of a source that hold SQL or an SQLSTATE. Comments do not count. */
function sqlIn(source: string): string[] {
  const found: string[] = [];
  const visit = (node: ts.Node): void => {
    if (ts.isStringLiteralLike(node) || ts.isRegularExpressionLiteral(node)) found.push(node.text);
    if (ts.isTemplateExpression(node))
      found.push(
        [node.head, ...node.templateSpans.map(({ literal }) => literal)].map(({ text }) => text).join('x'),
      );
    ts.forEachChild(node, visit);
  };
  visit(ts.createSourceFile('source.ts', source, ts.ScriptTarget.Latest));
  return found.filter((text) => SQL.test(text) || SQLSTATE.test(text));
}

test('no SQL stands outside the stores and the adapters', () => {
  expect(aboveSeam.flatMap(({ file, source }) => sqlIn(source).map((sql) => `${file}: ${sql}`))).toEqual([]);
});

test('only the file that chooses a store, and the entry point, import a store or an adapter', () => {
  const importers = aboveSeam.filter(({ source }) =>
    /['"][./a-z]*\/(postgres|mysql|adapters)\//.test(source),
  );

  expect(importers.map(({ file }) => file).sort()).toEqual(MAY_IMPORT.toSorted());
});

test.each([
  "query('SELECT 1')",
  'query(`UPDATE ${schema}.leases\n SET holder = ${holder}`)',
  "query('COMMIT')",
  "error.code === '40P01'",
  '/^(40001)$/.test(code)',
])('the check finds the SQL in %j', (source) => {
  expect(sqlIn(source)).toHaveLength(1);
});
