import { readFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { projectRoot, spawnApp } from '../../support/index.js';
import { followTutorial } from '../../support/tutorial.js';
import { warren } from '../../support/warren.js';

test('the tutorial prints what it says, step by step', { timeout: 240_000 }, async () => {
  const page = await readFile(join(projectRoot, 'docs/tutorial.md'), 'utf8');

  const { checkedLines, lastOutput } = await followTutorial(page, {
    parent: join(projectRoot, 'build'),
    startApp: (main, env) => spawnApp(main, { env, bundle: true }),
    warren,
    usesSource: true,
  });

  expect(checkedLines).toBeGreaterThan(10);
  expect(lastOutput.match(/Packing hay for A-5/g)).toHaveLength(1);
});
