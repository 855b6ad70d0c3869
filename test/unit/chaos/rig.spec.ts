import { appendFileSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { PROFILES } from '../../../scripts/chaos/profiles.js';
import { JournalReader } from '../../../scripts/chaos/rig/journal.js';
import { withRow } from '../../../scripts/chaos/rig/markdown.js';
import { replaceBlock } from '../../../scripts/docs-page.js';
import { planFaults } from '../../../scripts/chaos/rig/random.js';

test('a journal line that is half written waits for its end', () => {
  const folder = mkdtempSync(join(tmpdir(), 'warren-journal-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const file = join(folder, 'journal');
  const reader = new JournalReader(file);
  onTestFinished(() => reader.close());

  appendFileSync(file, '{"n":1}\n{"n');
  expect([...reader.newEntries()]).toEqual([{ n: 1 }]);
  appendFileSync(file, '":2}\n');
  expect([...reader.newEntries()]).toEqual([{ n: 2 }]);
});

test('a seed repeats its faults, and another seed gives others', () => {
  const plan = (seed: number) => planFaults(PROFILES.full.faults, seed);

  expect(plan(1).length).toBeGreaterThanOrEqual(50);
  expect(plan(1)).toEqual(plan(1));
  expect(plan(1).map(({ kind }) => kind)).not.toEqual(plan(2).map(({ kind }) => kind));
});

test("a run's row replaces that of the same run on the same broker, and nothing else on the page", () => {
  let page = 'Before\n<!-- runs -->\n<!-- /runs -->\nAfter';
  for (const [Broker, Lost] of [
    ['4.2', 7],
    ['3.10', 1000],
    ['4.2', 0],
  ] as const)
    page = replaceBlock(page, 'runs', (table) => withRow(table, { Run: 'full', Broker, Lost }));

  expect(page.replace(/ +/g, '').split('\n').filter(Boolean)).toEqual([
    'Before',
    '<!--runs-->',
    '|Run|Broker|Lost|',
    '|----|-----:|----:|',
    '|full|3.10|1,000|',
    '|full|4.2|0|',
    '<!--/runs-->',
    'After',
  ]);
  expect(replaceBlock(page, 'absent', () => 'changed')).toBe(page);
});
