import { spawnSync } from 'node:child_process';
import { mkdirSync, mkdtempSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';

const root = fileURLToPath(new URL('../../../', import.meta.url));
const read = (file: string) => readFileSync(join(root, file), 'utf8');
const libFilesWith = (pattern: RegExp) =>
  readdirSync(join(root, 'lib'), { recursive: true, encoding: 'utf8' })
    .filter((file) => file.endsWith('.ts') && pattern.test(read(`lib/${file}`)))
    .sort();

const REFUSED = [
  'Date.now();',
  'const { now } = Date;',
  'Math.random();',
  'performance.now();',
  'globalThis.performance.now();',
  'process.hrtime.bigint();',
  'process.uptime();',
  'AbortSignal.timeout(1);',
  'crypto.randomUUID();',
  'setTimeout(() => {}, 1);',
  'setInterval(() => {}, 1);',
  'setImmediate(() => {});',
  'globalThis.setTimeout(() => {}, 1);',
  `import * as timers from 'node:timers';`,
  `import { scheduler } from 'timers/promises';`,
  `import { performance as time } from 'node:perf_hooks';`,
  `import { hrtime } from 'node:process';`,
  `import { randomUUID } from 'node:crypto';`,
  `import { randomInt } from 'crypto';`,
  `import { timer } from 'rxjs';`,
  `import { delay } from 'rxjs/operators';`,
];
const ALLOWED = [
  `import { randomBytes } from 'node:crypto';`,
  `import { filter } from 'rxjs';`,
  'new Date(0);',
];

interface Diagnostic {
  code: string;
  filename: string;
  labels: { span: { line: number } }[];
}

test("the linter refuses real time, timers and randomness in lib, except in the clock's file", () => {
  const project = mkdtempSync(join(tmpdir(), 'warren-lint-'));
  onTestFinished(() => rmSync(project, { recursive: true }));
  const lines = [...REFUSED, ...ALLOWED];
  // The rules that need types are slow, and have no part in this.
  const config = { ...JSON.parse(read('.oxlintrc.json')), options: {} };
  writeFileSync(join(project, '.oxlintrc.json'), JSON.stringify(config));
  mkdirSync(join(project, 'lib/primitives'), { recursive: true });
  for (const name of ['clock', 'other'])
    writeFileSync(join(project, `lib/primitives/${name}.ts`), lines.join('\n'));

  const oxlint = join(root, 'node_modules/oxlint/bin/oxlint');
  const { stdout } = spawnSync(process.execPath, [oxlint, '--format=json'], {
    cwd: project,
    encoding: 'utf8',
  });

  const refusals = (JSON.parse(stdout).diagnostics as Diagnostic[])
    .filter(({ code }) => code.includes('no-restricted-'))
    .map(({ filename, labels }) => `${filename}: ${lines[labels[0]!.span.line - 1]}`);
  expect(new Set(refusals)).toEqual(new Set(REFUSED.map((line) => `lib/primitives/other.ts: ${line}`)));
});

// The linter has no rule that can say the rest.

const PRESENT_DATE = /\bDate\(\s*\)|\bnew Date\b(?!\()/;

test('lib asks Date for the present time nowhere', () => {
  expect(libFilesWith(PRESENT_DATE)).toEqual([]);
  const samples = ['new Date()', 'new Date;', 'Date()', 'new Date(clock.now())', 'toDate()'];
  expect(samples.filter((sample) => PRESENT_DATE.test(sample))).toEqual(samples.slice(0, 3));
});

test('only the places that put an app together make a clock', () => {
  expect(libFilesWith(/\bnew Clock\b/)).toEqual([
    'operations/cli/warren.ts',
    // An app may call an adapter's transaction() without the module.
    'persistence/adapters/adapter.ts',
    'runtime/assembly.ts',
    'testing/test-broker.ts',
  ]);
});
