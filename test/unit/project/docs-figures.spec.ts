import { readFileSync } from 'node:fs';
import { expect, test } from 'vitest';
import { reportForDocs as outboxReport } from '../../../scripts/bench-outbox/report.js';
import { chosenWorkloads } from '../../../scripts/bench-outbox/workloads.js';
import { reportForDocs as messagingReport } from '../../../scripts/bench/docs-report.js';
import { WORKLOADS } from '../../../scripts/bench/workloads.js';
import { RELEASE, replaceBlock } from '../../../scripts/docs-page.js';

const read = (path: string) => readFileSync(new URL(`../../../${path}`, import.meta.url), 'utf8');
const firstCells = (text: string) => [...text.matchAll(/^\| (\w.*?) +\|/gm)].map(([, cell]) => cell);

function rowsOnPage(block: string) {
  let text = '';
  replaceBlock(read('docs/performance.md'), block, (found) => (text = found));
  expect(text).toMatch(/release \d+\.\d+\.\d+,.* cores of /);
  return firstCells(text);
}

test("the messaging benchmark writes every row of the page's block", () => {
  const sample = { seconds: 1, cpuSeconds: 1, peakMib: 1 };
  const results = WORKLOADS.map((workload) => ({
    workload,
    samples: new Map(workload.contenders.map((name) => [name, [sample]])),
  }));

  expect(firstCells(messagingReport(results))).toEqual(rowsOnPage('messaging figures'));
});

test("the outbox's benchmark writes every row of the page's block", () => {
  const sample = { rate: 1, cpuMicros: 1, peakMib: 1 };
  const results = chosenWorkloads(undefined, 1).map((workload) => ({ workload, samples: [sample] }));

  expect(firstCells(outboxReport(results))).toEqual(expect.arrayContaining(rowsOnPage('outbox figures')));
});

test("the changelog and the install commands name the package's version", () => {
  expect(/^## (.*)/m.exec(read('CHANGELOG.md'))![1]).toBe(RELEASE);
  for (const page of ['README.md', 'docs/tutorial.md'])
    expect(read(page)).toContain(`nestjs-warren-${RELEASE}.tgz`);
});
