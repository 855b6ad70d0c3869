import { readFileSync } from 'node:fs';
import { fileURLToPath } from 'node:url';
import ts from 'typescript';
import { expect, test } from 'vitest';
import { errorsIn } from '../../support/doc-examples.js';

const root = fileURLToPath(new URL('../../..', import.meta.url));

test('every TypeScript example in the README and the docs compiles', () => {
  const pages = ts.sys.readDirectory(root, ['.md'], [], ['README.md', 'docs']);
  const texts = pages.map((page) => [page.slice(root.length), readFileSync(page, 'utf8')]);

  expect(errorsIn(Object.fromEntries(texts))).toEqual([]);
});

test('an example that does not compile is reported with its page and line', () => {
  const page = ['```ts', '// price.ts', 'export const price = 1;', '```', 'Then:', '```ts'];
  page.push(`import { price } from './price.js';`, 'const label: string = price;', '```');

  expect(errorsIn({ 'a.md': page.join('\n') })).toEqual([
    "a.md:8 Type 'number' is not assignable to type 'string'.",
  ]);
});
