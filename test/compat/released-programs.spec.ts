import { join } from 'node:path';
import { beforeAll, describe, expect, test } from 'vitest';
import { runProgram } from '../../scripts/broker/programs.js';
import { createVhost } from '../support/vhost.js';
import { expectSuperset, runCommand } from './command.js';
import { projectOf, type Version } from './projects.js';
import { releasedFiles, writeCompiled } from './released-files.js';

const VERSIONS: Version[] = ['last', 'current'];

describe("the last release's sample shop", () => {
  beforeAll(async () => {
    const files = await releasedFiles(['sample', 'scripts/broker'], /\.(ts|jsonl)$/);
    for (const [name, text] of Object.entries(files))
      for (const version of VERSIONS) writeCompiled(join(projectOf(version), name), text);
  });

  test('tells the same story of each order', async () => {
    const [released, current] = await Promise.all(
      VERSIONS.map(async (version) => {
        const env = { ...process.env, RABBITMQ_URL: (await createVhost()).url, DATABASE_URL: undefined };
        const options = { cwd: projectOf(version), env, timeoutMs: 200_000 };
        const output = await runProgram(process.execPath, ['sample/main.js'], options);
        return output
          .slice(output.indexOf('Line 1'))
          .split('\n')
          .filter((line) => !line.includes('[Nest]'));
      }),
    );

    expect(released).toContain('4 confirmed, 2 cancelled, 1 refused, 0 unfinished');
    expect(current).toEqual(released);
  });

  test.each([
    '--json',
    '--check --json',
    '--format definitions --vhost shop',
    '--format asyncapi --api-version 2.0.0',
  ])('is described as before by `warren topology %s`', async (flags) => {
    const { url } = await createVhost();
    const [released, current] = await Promise.all(
      VERSIONS.map((version) => {
        const module = join(projectOf(version), 'sample/shop.module.js');
        return runCommand(version, ['topology', module, ...flags.split(' ')], { RABBITMQ_URL: url });
      }),
    );

    expect([released!.code, current!.code], current!.stderr).toEqual([0, 0]);
    expectSuperset(JSON.parse(current!.stdout), JSON.parse(released!.stdout));
  });
});
