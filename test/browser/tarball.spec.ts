import { spawn } from 'node:child_process';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { runProgram } from '../../scripts/broker/programs.js';
import { currentTarball } from '../../scripts/current-package.js';
import { parkForApp } from '../support/dashboard.js';
import { projectRoot, rawClient, sharedBroker, testVhost, until } from '../support/index.js';
import { parkedJobs } from '../support/parking.js';
import { openPage } from './browser.js';

// Outside the checkout, so that neither the page's source nor its bundler can be found.
const folder = mkdtempSync(join(tmpdir(), 'warren-dashboard-'));
const installed = join(folder, 'node_modules/nestjs-warren');

/** Unpacks the tarball as npm would, beside links to its declared dependencies and its peers alone. */
beforeAll(async () => {
  const unpack = ['-xzf', await currentTarball(folder), '-C', installed, '--strip-components=1'];
  mkdirSync(installed, { recursive: true });
  await runProgram('tar', unpack, { timeoutMs: 600_000 });
  const { dependencies, peerDependencies, peerDependenciesMeta } = JSON.parse(
    readFileSync(join(installed, 'package.json'), 'utf8'),
  );
  const peers = Object.keys(peerDependencies).filter((name) => !peerDependenciesMeta[name]?.optional);
  for (const name of [...Object.keys(dependencies), ...peers, '@nestjs/platform-express']) {
    mkdirSync(dirname(join(folder, 'node_modules', name)), { recursive: true });
    symlinkSync(join(projectRoot, 'node_modules', name), join(folder, 'node_modules', name));
  }
}, 600_000);
afterAll(() => rmSync(folder, { recursive: true, force: true }));

/** Runs Node in the folder, and gives the address that it prints. */
async function serve(...args: string[]) {
  const child = spawn(process.execPath, args, {
    cwd: folder,
    env: { RABBITMQ_URL: (await testVhost()).url },
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  onTestFinished(() => void child.kill('SIGKILL'));
  let output = '';
  child.stdout.on('data', (text) => (output += text));
  return until(() => {
    if (child.exitCode !== null) throw new Error(`node ${args.join(' ')} ended with ${child.exitCode}`);
    return /^http:\S+(?=\n)/m.exec(output)?.[0];
  }, 90_000);
}

test.each([
  ['ES module', 'mjs', 'await import'],
  ['CommonJS', 'cjs', 'require'],
])('the %s build serves the page', async (_, extension, load) => {
  await parkForApp(['a', 'b']);
  writeFileSync(
    join(folder, `main.${extension}`),
    `(async () => {
      const { NestFactory } = ${load}('@nestjs/core');
      const { Consumers, RabbitModule } = ${load}('nestjs-warren');
      const { RabbitDashboardModule } = ${load}('nestjs-warren/dashboard');
      const imports = [RabbitModule.forRoot({ url: process.env.RABBITMQ_URL }), RabbitDashboardModule.forRoot({ guards: 'none' })];
      const app = await NestFactory.create({ module: class App {}, imports }, { logger: ['error'] });
      await app.listen(0, '127.0.0.1');
      await app.get(Consumers).subscribe('jobs', () => {});
      console.log(await app.getUrl() + '/warren');
    })();`,
  );
  const url = await serve(`main.${extension}`);
  const page = await openPage(url);

  await page.follow('See why');
  await page.see('2 messages, 1 cause');
  expect(await (await fetch(`${url}/licenses.txt`)).text()).toMatch(/preact[^]*uplot/);
});

test('warren dashboard signs in by its address, hides the token, and replays', async () => {
  const raw = await rawClient();
  await parkedJobs(raw, ['a', 'b']);
  const flags = ['--management-url', sharedBroker().managementUrl!, '--allow-writes'];
  const page = await openPage(
    await serve(join(installed, 'dist/esm/operations/cli/warren.js'), 'dashboard', ...flags),
  );

  await page.follow('See why');
  await page.push('Replay all');
  await page.push('Replay 2 messages');
  await page.see('Replayed 2 messages.');

  expect(await raw.depth('jobs')).toBe(2);
  await page.goBack();
  expect(page.url()).not.toContain('token');
});
