import { existsSync, readFileSync } from 'node:fs';
import { expect, test } from 'vitest';

const root = new URL('../../../', import.meta.url);

// vitest would pass over a name that matches nothing, so a renamed file would leave those runs unnoticed.
test('every test file that CI runs on older brokers exists', () => {
  const names = readFileSync(new URL('.ci/older-brokers.txt', root), 'utf8').match(/^[^#\n].*/gm)!;

  expect(names.filter((name) => !existsSync(new URL(`test/integration/${name}`, root)))).toEqual([]);
});
