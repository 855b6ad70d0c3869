import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';

const read = (path: string) => readFileSync(new URL(`../../../${path}`, import.meta.url), 'utf8');

test('the errors page has a row for every code', () => {
  const codes = /type RabbitErrorCode =([^;]+);/.exec(read('lib/primitives/errors.ts'))![1]!.match(/\w+/g)!;
  const rows = [...read('docs/reference/errors.md').matchAll(/^\| `(\w+)`/gm)].map(([, code]) => code);
  expect(rows).toEqual(expect.arrayContaining(codes));
});
