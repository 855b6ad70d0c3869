import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { runProgram } from '../../scripts/broker/programs.js';
import { createVhost } from '../support/vhost.js';
import { expectSuperset, runCommand } from './command.js';
import { compileProgram } from './compile.js';
import { packageOf, projectOf, type Version, VERSIONS } from './projects.js';
import { importedNames, programText, releasedSurface } from './released-surface.js';

const NEST_HOOKS = ['onApplicationShutdown'];

test('the program uses every released export, and every method of the released classes', () => {
  const [{ names, methods }, imported, text] = [releasedSurface(), importedNames(), programText()];

  expect(names).toEqual(expect.arrayContaining(['nestjs-warren: Codec', 'nestjs-warren/protobuf: protobuf']));
  expect(methods).toEqual(expect.arrayContaining(['publishAll', 'forRootAsync', 'stubRpc']));
  expect(names.filter((name) => !imported.includes(name))).toEqual([]);
  expect(methods.filter((name) => !new RegExp(`\\.${name}[(<]`).test(text))).toEqual(NEST_HOOKS);
});

describe('the program compiles against both versions', () => {
  const compiled = {} as Record<Version, string>;
  beforeAll(async () => {
    for (const version of VERSIONS) compiled[version] = await compileProgram(version);
  }, 600_000);

  // The program asserts on each result itself, and prints its last line only when all of them held.
  test.each(VERSIONS)('and runs on the %s one', async (version) => {
    const env = { ...process.env, RABBITMQ_URL: (await createVhost()).url };
    const main = join(compiled[version], 'main.js');

    expect(await runProgram(process.execPath, [main], { env, timeoutMs: 200_000 })).toBe('all checks held\n');
  });

  test('and `warren topology` describes it as before', async () => {
    const { url } = await createVhost();
    const describeWith = (...flags: string[]) =>
      Promise.all(
        VERSIONS.map(async (version) => {
          const module = join(compiled[version], 'shop.module.js');
          const common = ['--export', 'ShopModule', '--connection', 'default', '--run-factories'];
          return runCommand(version, ['topology', module, ...common, ...flags], { RABBITMQ_URL: url });
        }),
      );

    for (const flags of [
      ['--json'],
      ['--check', '--json'],
      ['--format', 'definitions', '--vhost', 'shop'],
      ['--format', 'asyncapi', '--api-version', '2.0.0'],
    ]) {
      const [released, current] = await describeWith(...flags);
      expect([released!.code, current!.code], current!.stderr).toEqual([0, 0]);
      expectSuperset(JSON.parse(current!.stdout), JSON.parse(released!.stdout));
    }
    for (const format of ['table', 'mermaid']) {
      for (const { stdout } of await describeWith('--format', format))
        expect(stdout).toContain('jobs.poison');
    }
  });
});

test('CommonJS finds every released value at every released entry point', async () => {
  const { exports } = JSON.parse(readFileSync(join(packageOf('released'), 'package.json'), 'utf8'));
  const script = `console.log(JSON.stringify(${JSON.stringify(Object.keys(exports))}
    .filter((path) => !path.endsWith('.json'))
    .flatMap((path) => Object.keys(require('nestjs-warren' + path.slice(1))).map((name) => path + ' ' + name))))`;
  const [released, current] = await Promise.all(
    VERSIONS.map(async (version) => {
      const file = join(projectOf(version), 'names.cjs');
      writeFileSync(file, script);
      return JSON.parse(await runProgram(process.execPath, [file], { timeoutMs: 120_000 })) as string[];
    }),
  );

  expect(released).toContain('./testing TestBroker');
  expect(current).toEqual(expect.arrayContaining(released!));
});
