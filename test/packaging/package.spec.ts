import { cpSync, mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, expect, test } from 'vitest';
import { runProgram } from '../../scripts/broker/programs.js';
import { currentTarball } from '../../scripts/current-package.js';
import { projectRoot } from '../support/spawn-app.js';
import { createVhost } from '../support/vhost.js';

const STEPS = [
  'database ready',
  'started report as a Job, attempt 1',
  'finished',
  'database closed',
  'published while shutting down',
  'the call gave 42',
];

// Outside the checkout, so that nothing resolves to its node_modules.
const scratch = mkdtempSync(join(tmpdir(), 'warren-packaging-'));
let tarball: string;

function run(cwd: string, [command, ...args]: string[], extraEnv = {}) {
  const inherited = Object.entries(process.env).filter(([name]) => !name.startsWith('VITEST'));
  const env = { ...Object.fromEntries(inherited), NO_COLOR: '1', ...extraEnv };
  return runProgram(command!, args, { cwd, env, timeoutMs: 800_000 });
}

/** Copies an app out of the checkout and installs the package there. Each run gets a fresh vhost. */
async function install(app: string, source: string) {
  const folder = mkdtempSync(join(scratch, `${app}-`));
  cpSync(new URL(`apps/${app}`, import.meta.url), folder, { recursive: true });
  cpSync(new URL('apps/src', import.meta.url), join(folder, 'src'), { recursive: true });
  await run(folder, ['npm', 'install', '--prefer-offline', '--no-audit', '--no-fund', source]);
  return async (...command: string[]) =>
    run(folder, command, { RABBITMQ_URL: (await createVhost()).url, EXPECTED_STEPS: JSON.stringify(STEPS) });
}

beforeAll(async () => {
  tarball = await currentTarball(scratch);
});
afterAll(() => rmSync(scratch, { recursive: true, force: true }));

test('the tarball alone, in an empty project, moves a message with both builds loaded', async () => {
  const inApp = await install('empty', tarball);

  expect(JSON.parse(await inApp('node', 'main.mjs'))).toEqual({ hello: 'world' });
  expect(await inApp('node_modules/.bin/warren', '--help')).toContain('poison');
});

test.each([
  ['a Nest 12 ESM app with vitest', 'nest12-esm'],
  ['a Nest 11 CommonJS app with Jest', 'nest11-cjs'],
])('%s compiles, moves a message and shuts down in order', async (_, app) => {
  const inApp = await install(app, tarball);
  await inApp('npm', 'run', 'build');

  expect(JSON.parse(await inApp('node', 'dist/main.js'))).toEqual(STEPS);
  await inApp('npm', 'test');

  const described = await inApp(
    'npx',
    '--no',
    'warren',
    'topology',
    'dist/app.module.js',
    '--format',
    'asyncapi',
  );
  expect(JSON.parse(described).components.schemas).toMatchObject({
    Invoice: { properties: { lines: { items: { $ref: '#/components/schemas/Line' } } } },
    Line: { properties: { sku: { type: 'string' } } },
  });
});

test('the last commit installs from a git URL, building itself', async () => {
  const commit = (await run(projectRoot, ['git', 'rev-parse', 'HEAD'])).trim();
  const inApp = await install('empty', `git+${pathToFileURL(projectRoot).href}#${commit}`);

  expect(JSON.parse(await inApp('node', 'main.mjs'))).toEqual({ hello: 'world' });
  for (const file of ['esm/index.d.ts', 'cjs/index.d.ts', 'dashboard/read.cjs'])
    await inApp('ls', `node_modules/nestjs-warren/dist/${file}`);
});

test('publint finds nothing', async () => {
  expect(await run(projectRoot, ['npx', 'publint', 'run', tarball, '--strict'])).toContain('All good');
});

test('the types resolve in every module mode', async () => {
  expect(await run(projectRoot, ['npx', 'attw', tarball])).toContain('No problems found');
});
