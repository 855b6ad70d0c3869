// Bundles the dashboard's page. Plain JavaScript, since scripts/build.js uses it.
import { readFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { build } from 'esbuild';

const source = fileURLToPath(new URL('../dashboard', import.meta.url));

/** The licence of each package that went into the bundle. @param {string[]} inputs */
async function licencesOf(inputs) {
  const folders = new Set(
    inputs.flatMap((file) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(file)?.[0] ?? []),
  );
  const licences = [...folders].map(async (folder) => {
    const { name, version } = JSON.parse(await readFile(join(source, folder, 'package.json'), 'utf8'));
    return `${name} ${version}\n\n${await readFile(join(source, folder, 'LICENSE'), 'utf8')}`;
  });
  return ['The dashboard includes these libraries.\n', ...(await Promise.all(licences))].join('\n-----\n\n');
}

/** @returns {Promise<Record<string, string>>} The text of the page's files, by name. */
export async function bundleDashboard() {
  const { outputFiles, metafile } = await build({
    absWorkingDir: source,
    entryPoints: { app: 'main.tsx' },
    outdir: 'out',
    bundle: true,
    minify: true,
    format: 'esm',
    target: ['chrome123', 'firefox120', 'safari17.5'],
    banner: { js: '/*! The licences of the bundled libraries are in licenses.txt, beside this file. */' },
    metafile: true,
    write: false,
  });
  return {
    ...Object.fromEntries(outputFiles.map(({ path, text }) => [basename(path), text])),
    'index.html': await readFile(join(source, 'index.html'), 'utf8'),
    'icon.svg': await readFile(join(source, 'icon.svg'), 'utf8'),
    'licenses.txt': await licencesOf(Object.keys(metafile.inputs)),
  };
}
