import { mkdir, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { codeBlocks } from '../../support/code-blocks.js';
import { testDatabase } from '../../support/database.js';
import { projectRoot, reservePort, spawnApp, until } from '../../support/index.js';
import { warren } from '../../support/warren.js';

/** In the tutorial's output, `…` stands for any text. */
function patternOf(line: string) {
  const pieces = line.split('…').map((piece) => piece.trim().replace(/[\\^$.*+?()[\]{}|]/g, '\\$&'));
  return new RegExp(pieces.join('.*'));
}

/** An app folder inside the project, where its imports resolve, with the test set-up that `nest new` would give. */
async function appFolder() {
  await mkdir(join(projectRoot, 'build'), { recursive: true });
  const folder = await mkdtemp(join(projectRoot, 'build', 'tutorial-'));
  onTestFinished(() => rm(folder, { recursive: true }));
  await writeFile(join(folder, 'tsconfig.json'), '{ "extends": "../../tsconfig.json", "include": ["src"] }');
  await writeFile(
    join(folder, 'vitest.config.js'),
    'export default { resolve: { tsconfigPaths: true }, test: { testTimeout: 60_000 } };',
  );
  return folder;
}

test('the tutorial prints what it says, step by step', { timeout: 240_000 }, async () => {
  const [folder, port, database] = [await appFolder(), await reservePort(), await testDatabase()];
  const env = { PORT: String(port), DATABASE_URL: database.url };
  const base = `http://127.0.0.1:${port}`;
  let app: Awaited<ReturnType<typeof spawnApp>> | undefined;
  let commandOutput = '';
  let checkedLines = 0;

  async function stopApp() {
    app?.kill('SIGTERM');
    await app?.exited;
    app = undefined;
  }

  async function run(command: string): Promise<string> {
    const [, path, body] = /^curl localhost:3000(\S+) --json '(.*)'$/.exec(command) ?? [];
    const words = command.split(' ');
    if (command.startsWith('npm test')) {
      const vitest = await spawnApp('node_modules/vitest/vitest.mjs', {
        args: ['run', '--root', folder, words.at(-1)!],
      });
      await vitest.exited;
      return vitest.output;
    }
    if (!path && !command.startsWith('npx warren')) return '';
    if (!app) {
      app = await spawnApp(join(folder, 'src/main.ts'), { env });
      await until(() => fetch(base).then(Boolean, () => false), 60_000);
    }
    if (!path) return (await warren(words.slice(2))).stdout;
    return (
      await fetch(base + path, { method: 'POST', body, headers: { 'content-type': 'application/json' } })
    ).text();
  }

  for (const { language, file, code } of codeBlocks(
    await readFile(join(projectRoot, 'docs/tutorial.md'), 'utf8'),
  )) {
    const lines = code.trim().split('\n');
    if (file) {
      await stopApp();
      await mkdir(dirname(join(folder, file)), { recursive: true });
      await writeFile(join(folder, file), code);
    } else if (language === 'sh') {
      commandOutput = '';
      for (const command of lines) commandOutput += `${await run(command)}\n`;
    } else {
      for (const line of lines)
        await expect.poll(() => commandOutput + (app?.output ?? '')).toMatch(patternOf(line));
      checkedLines += lines.length;
    }
  }

  expect(checkedLines).toBeGreaterThan(10);
  await until(async () => (await database.count('warren.outbox')) === 0);
  const { output } = app!;
  expect(output.match(/Packing hay for A-5/g)).toHaveLength(1);
});
