import { join } from 'node:path';
import { build } from 'esbuild';
import { expect, test } from 'vitest';
import { projectRoot, rawClient } from '../../support/index.js';
import { scratchFolder } from '../../support/scratch.js';
import { warrenProcess } from '../../support/warren.js';

const MAIN = 'test/fixtures/cli/main.ts';

async function bundle(): Promise<string> {
  const outfile = join(scratchFolder(), 'main.mjs');
  await build({
    entryPoints: [join(projectRoot, MAIN)],
    outfile,
    bundle: true,
    platform: 'node',
    format: 'esm',
    logLevel: 'error',
    external: ['@nestjs/microservices', '@nestjs/websockets', '@nestjs/platform-express'],
    banner: { js: "import { createRequire as cr } from 'node:module'; const require = cr(import.meta.url);" },
  });
  return outfile;
}

test.each([
  ['a main file', async () => MAIN],
  ['a bundle with its own copy of Nest', bundle],
])('%s that would start the app is described, and nothing of the app runs', async (_, file) => {
  const { code, stdout, stderr } = await warrenProcess(['topology', await file()]);

  expect({ code, stderr }).toEqual({ code: 0, stderr: '' });
  expect(stdout).toMatch(/^queue +bundled +at start/m);
  expect(await (await rawClient()).queueExists('bundled')).toBe(false);
});
