import { execFile } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { expect, onTestFinished, test } from 'vitest';
import { codeBlocks } from '../../support/code-blocks.js';

const root = fileURLToPath(new URL('../../..', import.meta.url));

interface Report {
  testResults: { name: string; assertionResults: { status: string; failureMessages: string[] }[] }[];
}

test("the guide's test fails as shown, and passes once the handler records each id", async () => {
  const blocks = codeBlocks(readFileSync(join(root, 'docs/guides/testing.md'), 'utf8'));
  const faulty = blocks.find(({ file }) => file === 'ledger.ts')!.code;
  const cured = faulty.replace(
    /(@Consumer\(Deposits\)\s+credit\(.*)\) \{/,
    'seen = new Set(); $1, { messageId }) { if (this.seen.has(messageId)) return; this.seen.add(messageId);',
  );
  const spec = blocks.find(({ file }) => file === 'ledger.spec.ts')!;
  const shown = blocks.find(({ language }) => language === 'text')!;
  mkdirSync(join(root, 'build'), { recursive: true });
  const folder = mkdtempSync(join(root, 'build', 'faults-guide-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  for (const [name, ledger] of Object.entries({ faulty, cured })) {
    mkdirSync(join(folder, name));
    writeFileSync(join(folder, name, 'ledger.ts'), ledger);
    writeFileSync(join(folder, name, 'ledger.spec.ts'), spec.code);
  }
  writeFileSync(
    join(folder, 'tsconfig.json'),
    JSON.stringify({ extends: '../../tsconfig.json', include: ['.'], exclude: [] }),
  );
  writeFileSync(
    join(folder, 'vitest.config.ts'),
    `import base from '../../vitest.config.js';
    export default { resolve: base.resolve, test: { isolate: false, maxWorkers: 1, testTimeout: 60_000 } };`,
  );

  const command = [
    join(root, 'node_modules/vitest/vitest.mjs'),
    'run',
    '--reporter=json',
    '--outputFile=report.json',
  ];
  await new Promise((ended) => execFile(process.execPath, command, { cwd: folder, timeout: 110_000 }, ended));

  const { testResults }: Report = JSON.parse(readFileSync(join(folder, 'report.json'), 'utf8'));
  const resultsOf = (name: string) =>
    testResults.find((file) => file.name.endsWith(`/${name}/ledger.spec.ts`))!.assertionResults;
  expect(resultsOf('cured').map(({ status }) => status)).toEqual(Array(5).fill('passed'));
  expect(resultsOf('faulty').map(({ status }) => status)).toEqual(Array(5).fill('failed'));
  expect(resultsOf('faulty')[0]!.failureMessages[0]).toContain(shown.code.trim());
});
