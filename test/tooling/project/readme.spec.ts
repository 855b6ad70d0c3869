import { mkdir, mkdtemp, readFile, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { expect, onTestFinished, test } from 'vitest';
import { projectRoot, rawClient, spawnApp } from '../../support/index.js';

test("the README's first program handles its message and stops on a signal", async () => {
  const [, program] = /```ts\n(.*?)```/s.exec(await readFile(join(projectRoot, 'README.md'), 'utf8'))!;
  // Inside the project, where its imports resolve.
  await mkdir(join(projectRoot, 'build'), { recursive: true });
  const folder = await mkdtemp(join(projectRoot, 'build', 'readme-'));
  onTestFinished(() => rm(folder, { recursive: true }));
  await writeFile(join(folder, 'main.ts'), program!);

  const app = await spawnApp(join(folder, 'main.ts'), { bundle: true });
  await app.waitForLine('Mail for buyer@example.com');
  app.kill('SIGTERM');

  expect(await app.exited).toMatchObject({ signal: 'SIGTERM' });
  expect(await (await rawClient()).depth('emails')).toBe(0);
});
