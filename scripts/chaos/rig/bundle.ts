import { readFile, symlink } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build, type Plugin } from 'esbuild';
import ts from 'typescript';
import { releasedPackage } from '../../released-package.js';

const ROOT = fileURLToPath(new URL('../../..', import.meta.url));

/** esbuild emits no decorator metadata, which Nest injects by, so TypeScript compiles the files with decorators. */
const decoratorMetadata: Plugin = {
  name: 'decorator-metadata',
  setup: (bundler) =>
    bundler.onLoad({ filter: /\.ts$/ }, async ({ path }) => {
      const source = await readFile(path, 'utf8');
      if (!/^\s*@[A-Z]\w*\(/m.test(source)) return undefined;
      const compilerOptions = {
        target: ts.ScriptTarget.ES2023,
        module: ts.ModuleKind.ESNext,
        experimentalDecorators: true,
        emitDecoratorMetadata: true,
      };
      return { contents: ts.transpileModule(source, { compilerOptions }).outputText };
    }),
};

function libraryFrom(released: string | undefined): Plugin {
  return {
    name: 'library',
    setup: (bundler) =>
      bundler.onResolve({ filter: /^nestjs-warren($|\/)/ }, ({ path }) => {
        const entryPoint = path.slice('nestjs-warren/'.length);
        return released
          ? { path: join(released, 'dist/esm', entryPoint, 'index.js') }
          : { path: join(ROOT, 'lib', `${entryPoint || 'index'}.ts`) };
      }),
  };
}

/**
 * Compiles each app, with the working tree's library or the released one, into `<folder>/<name>.mjs`.
 * Apps are restarted dozens of times in a run, and a compiled one starts much sooner.
 */
export async function bundleApps(
  scripts: readonly URL[],
  folder: string,
  isReleased: boolean,
): Promise<void> {
  await symlink(join(ROOT, 'node_modules'), join(folder, 'node_modules'));
  await build({
    entryPoints: scripts.map((script) => fileURLToPath(script)),
    outdir: folder,
    outExtension: { '.js': '.mjs' },
    bundle: true,
    packages: 'external',
    platform: 'node',
    format: 'esm',
    target: 'node20',
    plugins: [libraryFrom(isReleased ? await releasedPackage('first') : undefined), decoratorMetadata],
  });
}
