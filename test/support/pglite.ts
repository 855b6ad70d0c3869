import { readFile, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { setFlagsFromString } from 'node:v8';
import { PGlite } from '@electric-sql/pglite';
import { builtOnce } from '../../scripts/built-once.js';
import { projectRoot } from './spawn-app.js';

/** Optimising PostgreSQL's WebAssembly costs more time than it saves in a test file. */
export const leaveWasmUnoptimised = () => setFlagsFromString('--liftoff-only');

/** An empty PGlite. Its `initdb` takes seconds, so it runs once for each version, and the files are kept in `build`. */
export async function openPGlite(): Promise<PGlite> {
  leaveWasmUnoptimised();
  const manifest = join(projectRoot, 'node_modules/@electric-sql/pglite/package.json');
  const { version } = JSON.parse(await readFile(manifest, 'utf8'));
  const folder = await builtOnce(join(projectRoot, 'build', `pglite-${version}`), async (draft) => {
    const db = await PGlite.create();
    const files = await db.dumpDataDir('none');
    await db.close();
    await writeFile(join(draft, 'data.tar'), Buffer.from(await files.arrayBuffer()));
  });
  return PGlite.create({ loadDataDir: new Blob([await readFile(join(folder, 'data.tar'))]) });
}
