import { mkdir, mkdtemp, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import { expect, onTestFinished } from 'vitest';
import { reservePort } from '../../scripts/broker/ports.js';
import { codeBlocks } from './code-blocks.js';
import { testDatabase } from './database.js';
import { projectRoot, spawnApp } from './spawn-app.js';
import { until } from './until.js';

type App = Awaited<ReturnType<typeof spawnApp>>;

/** Where a reader follows the tutorial, and with which copy of the package. */
export interface Workplace {
  /** The folder in which the app's own is made. Its imports must resolve there. */
  readonly parent: string;
  readonly startApp: (main: string, env: NodeJS.ProcessEnv) => Promise<App>;
  readonly warren: (args: string[]) => Promise<{ stdout: string }>;
  /** Whether the app's tests import the source in `lib`, and not an installed package. */
  readonly usesSource: boolean;
}

/** In the tutorial's output, `…` stands for any text. */
function patternOf(line: string) {
  const pieces = line.split('…').map((piece) => piece.trim().replace(/[\\^$.*+?()[\]{}|]/g, '\\$&'));
  return new RegExp(pieces.join('.*'));
}

/** An app folder with the test set-up that `nest new` would give. */
async function appFolder({ parent, usesSource }: Workplace) {
  await mkdir(parent, { recursive: true });
  const folder = await mkdtemp(join(parent, 'tutorial-'));
  onTestFinished(() => rm(folder, { recursive: true }));
  const tsconfig = { extends: join(projectRoot, 'tsconfig.json'), include: ['src'] };
  const vitest = { resolve: { tsconfigPaths: usesSource }, test: { testTimeout: 60_000 } };
  await writeFile(join(folder, 'tsconfig.json'), JSON.stringify(tsconfig));
  await writeFile(join(folder, 'vitest.config.js'), `export default ${JSON.stringify(vitest)};`);
  return folder;
}

/** Writes each file of the tutorial, runs each command, and expects each line of output that the page shows. */
export async function followTutorial(markdown: string, workplace: Workplace) {
  const [folder, port, database] = [await appFolder(workplace), await reservePort(), await testDatabase()];
  const env = { PORT: String(port), DATABASE_URL: database.url };
  const base = `http://127.0.0.1:${port}`;
  let app: App | undefined;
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
      const args = ['run', '--root', folder, words.at(-1)!];
      const vitest = await spawnApp('node_modules/vitest/vitest.mjs', { args, isCompiled: true });
      await vitest.exited;
      return vitest.output;
    }
    if (!path && !command.startsWith('npx warren')) return '';
    // An idle connection that the app ends could cross with the next request.
    const headers = { 'content-type': 'application/json', connection: 'close' };
    if (!app) {
      app = await workplace.startApp(join(folder, 'src/main.ts'), env);
      await until(() => fetch(base, { headers }), 60_000);
    }
    if (!path) return (await workplace.warren(words.slice(2))).stdout;
    return (await fetch(base + path, { method: 'POST', body, headers })).text();
  }

  for (const { language, file, code } of codeBlocks(markdown)) {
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

  await until(async () => (await database.count('warren.outbox')) === 0);
  return { checkedLines, lastOutput: app!.output };
}
