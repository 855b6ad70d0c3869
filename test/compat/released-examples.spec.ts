import { readdirSync, readFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { pathToFileURL } from 'node:url';
import type { PGlite } from '@electric-sql/pglite';
import type { Type } from '@nestjs/common';
import { Test } from '@nestjs/testing';
import type { ConsumerStatus } from 'nestjs-warren';
import { beforeAll, describe, expect, test, vi } from 'vitest';
import { errorsIn, examplesOf } from '../support/doc-examples.js';
import { openPGlite } from '../support/pglite.js';
import { spawnApp } from '../support/spawn-app.js';
import { followTutorial } from '../support/tutorial.js';
import { testVhost } from '../support/vhost.js';
import { expectSuperset, runCommand } from './command.js';
import { projectOf, type Version } from './projects.js';
import { releasedFiles, writeCompiled } from './released-files.js';

const TUTORIAL = 'docs/tutorial.md';
const pages = await releasedFiles(['README.md', 'docs'], /\.md$/);

/** The changelog's upgrade steps that an example needs, as the old name and the new one. */
const RENAMED = [['activity$', 'notices$']] as const;
const upgraded = (text: string) =>
  RENAMED.reduce((result, [from, to]) => result.replaceAll(from, () => to), text);

const examples = Object.entries(pages).flatMap(([page, text]) => examplesOf(page, text));

type Example = (typeof examples)[number];

const pathOf = ({ page, name }: Example, version: Version) =>
  join(projectOf(version), 'examples', page, name);
const fileOf = (example: Example, version: Version) => pathOf(example, version).replace(/\.ts$/, '.js');
const load = (file: string) => import(pathToFileURL(file).href);

/** A file that exports a version's entry points, as its examples resolve them. */
const entryPointsOf = (version: Version) => join(projectOf(version), 'examples/entry-points.js');

for (const version of ['last', 'current'] as const) {
  for (const example of examples)
    writeCompiled(pathOf(example, version), version === 'current' ? upgraded(example.code) : example.code);
  const names = ['nestjs-warren', 'nestjs-warren/outbox', 'nestjs-warren/testing'];
  writeCompiled(entryPointsOf(version), names.map((name) => `export * from '${name}';\n`).join(''));
}

const guides = examples.filter(({ page }) => page !== 'README.md' && page !== TUTORIAL);
const isTest = ({ code }: Example) => code.includes("from 'vitest'");
/** These read the reader's certificates, or open a port for Prometheus, as soon as they are loaded. */
const onlyCompiles = ({ code }: Example) => /readFileSync\('\w+\.pem'\)|new PrometheusExporter/.test(code);

test("every example compiles against the working tree's package", () => {
  const mistake = "```ts\nimport { Absent } from 'nestjs-warren';\n```";
  const changelog = readFileSync(new URL('../../CHANGELOG.md', import.meta.url), 'utf8');
  const upgradedPages = Object.fromEntries(
    Object.entries(pages).map(([page, text]) => [page, upgraded(text)]),
  );

  for (const [from, to] of RENAMED) expect(changelog).toContain(`\`${from}\` with \`${to}\``);
  expect(Object.keys(pages)).toContain('docs/guides/outbox.md');
  expect(errorsIn({ ...upgradedPages, 'mistake.md': mistake }, projectOf('current'))).toEqual([
    expect.stringMatching(/^mistake\.md:2 .* has no exported member 'Absent'/),
  ]);
});

test("the README's program handles its message and stops on a signal", async () => {
  const program = examples.find(({ page }) => page === 'README.md')!;

  const app = await spawnApp(fileOf(program, 'current'), { isCompiled: true });
  await app.waitForLine('Mail for buyer@example.com');
  app.kill('SIGTERM');

  expect(await app.exited).toMatchObject({ signal: 'SIGTERM' });
});

test('the tutorial prints what it says, step by step', async () => {
  const { checkedLines, lastOutput } = await followTutorial(pages[TUTORIAL]!, {
    parent: projectOf('current'),
    startApp(main, env) {
      const sources = readdirSync(dirname(main)).filter((name) => /(?<!\.spec)\.ts$/.test(name));
      for (const path of sources.map((name) => join(dirname(main), name)))
        writeCompiled(path.replace(/src(?=\/[^/]+$)/, 'dist'), readFileSync(path, 'utf8'));
      return spawnApp(join(main, '../../dist/main.js'), { env, isCompiled: true });
    },
    warren: async (args) => runCommand('current', args, { RABBITMQ_URL: (await testVhost()).url }),
    usesSource: false,
  });

  expect(checkedLines).toBeGreaterThan(10);
  expect(lastOutput.match(/Packing hay for A-5/g)).toHaveLength(1);
});

// An example that is a test adds itself to this suite when it is loaded.
describe('the tests that the guides show', async () => {
  for (const example of guides.filter(isTest)) await load(fileOf(example, 'current'));
});

describe('any other example loads, and its providers consume the same queues in memory', () => {
  let db: PGlite;
  beforeAll(async () => {
    for (const name of ['JANUARY_KEY', 'JULY_KEY'])
      vi.stubEnv(name, Buffer.alloc(32, name).toString('base64'));
    db = await openPGlite();
    return async () => {
      vi.unstubAllEnvs();
      await db.close();
    };
  });

  /** A module is left out, since it may open the reader's own database. A provider gets stand-ins for its dependencies. */
  const isProvider = (value: unknown): value is Type =>
    /^class\b/.test(String(value)) && !Reflect.hasMetadata('imports', value as Type);

  async function consumersOf(provider: Type, version: Version) {
    const warren = await load(entryPointsOf(version));
    const imports = [
      warren.RabbitModule.forRoot({ serviceName: 'shop' }),
      warren.RabbitOutboxModule.forRoot({ database: warren.fromPGlite(db), schema: `on_${version}` }),
      warren.RabbitTestingModule.forRoot(new warren.TestBroker({ ignoreArguments: ['x-max-age'] })),
    ];
    const app = await Test.createTestingModule({ imports, providers: [provider] })
      .useMocker(() => ({}))
      .compile();
    await app.init();
    const { consumers } = app.get(warren.RabbitMonitor).status();
    await app.close();
    return consumers.map(({ queue, state }: ConsumerStatus) => [
      queue.replace(/^amq\.gen-.*/, 'amq.gen'),
      state,
    ]);
  }

  async function run(example: Example, version: Version) {
    const exported: Record<string, unknown> = {};
    for (const [name, value] of Object.entries(await load(fileOf(example, version)))) {
      const isClass = typeof value === 'function' && isProvider(value);
      exported[name] = isClass ? await consumersOf(value, version) : typeof value;
    }
    return exported;
  }

  test.each(guides.filter((example) => !isTest(example) && !onlyCompiles(example)))(
    '$page, line $fenceLine',
    async (example) => expectSuperset(await run(example, 'current'), await run(example, 'last')),
  );
});
