import { mkdir, mkdtemp, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const root = fileURLToPath(new URL('../..', import.meta.url));

/** Bundles the `warren` command for one test run. It starts in a third of the time that it takes from source. */
export async function bundleCommand() {
  // Inside the checkout, so that the bundle finds the packages that it imports.
  await mkdir(join(root, 'build'), { recursive: true });
  const folder = await mkdtemp(join(root, 'build', 'command-'));
  await build({
    entryPoints: [join(root, 'lib/operations/cli/warren.ts')],
    outdir: folder,
    bundle: true,
    splitting: true,
    keepNames: true,
    format: 'esm',
    platform: 'node',
    packages: 'external',
  });
  return { path: join(folder, 'warren.js'), remove: () => rm(folder, { recursive: true, force: true }) };
}
