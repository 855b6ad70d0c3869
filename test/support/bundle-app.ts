import { mkdtemp } from 'node:fs/promises';
import { dirname, join, resolve } from 'node:path';
import { fileURLToPath, pathToFileURL } from 'node:url';
import type { Plugin } from 'rolldown';
import { inject } from 'vitest';

const root = fileURLToPath(new URL('../..', import.meta.url));

/** Packages that read files beside their code, and large ones that are only loaded on demand. */
const LEFT_OUT =
  /^(@electric-sql\/|@testcontainers\/|@nestjs\/(microservices|websockets)|class-(validator|transformer)|esbuild|file-type)/;

/** Each source file keeps its own `import.meta.url`, so that it finds the files beside it. */
const sourceUrls: Plugin = {
  name: 'source-urls',
  transform: {
    filter: { id: /\.ts$/, code: 'import.meta.url' },
    handler: (code, id) => code.replaceAll('import.meta.url', JSON.stringify(pathToFileURL(id))),
  },
};

async function bundle(input: string): Promise<string> {
  const { build } = await import('rolldown');
  const dir = await mkdtemp(join(dirname(inject('bundledCommand')), 'app-'));
  await build({
    input,
    cwd: root,
    tsconfig: join(root, 'tsconfig.json'),
    platform: 'node',
    external: LEFT_OUT,
    plugins: [sourceUrls],
    treeshake: false,
    logLevel: 'silent',
    output: { dir, entryFileNames: 'app.js', keepNames: true },
  });
  return join(dir, 'app.js');
}

const bundles = new Map<string, Promise<string>>();

/**
 * Bundles a program with the library and Nest, and gives the bundle's path. The bundle starts with a sixth of the CPU
 * time that the source takes. Each worker makes it once, except for a program in `build`, which tests rewrite.
 */
export function bundleApp(file: string): Promise<string> {
  const input = resolve(root, file);
  if (!bundles.has(input) || input.startsWith(join(root, 'build'))) bundles.set(input, bundle(input));
  return bundles.get(input)!;
}
