import { execFileSync } from 'node:child_process';
import { readdir } from 'node:fs/promises';
import { join, resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { runProgram } from './broker/programs.js';

const ROOT = fileURLToPath(new URL('..', import.meta.url));

/** `.ci/run` builds `dist` and packs it once for all its steps, and names the tarball in this variable. */
const packed = process.env.WARREN_TARBALL;

/** Gives the path of the working tree's tarball. Unless CI has made one, it builds and packs into `folder`. */
export async function currentTarball(folder: string): Promise<string> {
  if (packed) return resolve(ROOT, packed);
  await runProgram('npm', ['pack', '--pack-destination', folder], { cwd: ROOT, timeoutMs: 600_000 });
  const names = await readdir(folder);
  return join(
    folder,
    names.find((name) => name.endsWith('.tgz'))!,
  );
}

/** Compiles a benchmark's TypeScript project and, unless CI has built it, the library that it imports from `dist`. */
export function compileWithLibrary(project: string): void {
  for (const each of packed ? [project] : ['tsconfig.build.json', project]) {
    const tsc = ['node_modules/typescript-native/bin/tsc', '-p', each, '--noCheck'];
    execFileSync(process.execPath, tsc, { cwd: ROOT, stdio: 'inherit' });
  }
}
