import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import ts from 'typescript';
import { beforeAll, describe, expect, test } from 'vitest';
import { runProgram } from '../../scripts/broker/programs.js';
import { RELEASES } from '../../scripts/released-package.js';
import { errorsIn } from '../support/doc-examples.js';
import { createVhost } from '../support/vhost.js';
import { expectSuperset, runCommand } from './command.js';
import { CHECKOUT, projectOf, type Version } from './projects.js';

const VERSIONS: Version[] = ['last', 'current'];

/** The text of the last release's files under these paths, by name. */
async function releasedFiles(paths: string[], wanted: RegExp) {
  const git = (...args: string[]) => runProgram('git', args, { cwd: CHECKOUT, timeoutMs: 60_000 });
  const names = (await git('ls-tree', '-r', '--name-only', RELEASES.last, ...paths)).split('\n');
  const files: Record<string, string> = {};
  for (const name of names.filter((one) => wanted.test(one)))
    files[name] = await git('show', `${RELEASES.last}:${name}`);
  return files;
}

test("every example in the last release's docs compiles against the working tree's package", async () => {
  const pages = await releasedFiles(['README.md', 'docs'], /\.md$/);
  const mistake = "```ts\nimport { Absent } from 'nestjs-warren';\n```";

  expect(Object.keys(pages)).toContain('docs/guides/outbox.md');
  expect(errorsIn({ ...pages, 'mistake.md': mistake }, projectOf('current'))).toEqual([
    expect.stringMatching(/^mistake\.md:2 .* has no exported member 'Absent'/),
  ]);
});

describe("the last release's sample shop", () => {
  beforeAll(async () => {
    const compilerOptions = {
      target: ts.ScriptTarget.ES2023,
      module: ts.ModuleKind.ESNext,
      experimentalDecorators: true,
      emitDecoratorMetadata: true,
    };
    const files = await releasedFiles(['sample', 'scripts/broker'], /\.(ts|jsonl)$/);
    for (const [name, text] of Object.entries(files)) {
      const output = name.endsWith('.ts') ? ts.transpileModule(text, { compilerOptions }).outputText : text;
      for (const version of VERSIONS) {
        const file = join(projectOf(version), name.replace(/\.ts$/, '.js'));
        mkdirSync(dirname(file), { recursive: true });
        writeFileSync(file, output);
      }
    }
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
