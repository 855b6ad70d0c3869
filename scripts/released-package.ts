import { existsSync } from 'node:fs';
import { mkdir, mkdtemp, rename, rm } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { runProgram } from './broker/programs.js';

/** The last release. Programs written against it, and what it stored, must keep working. */
export const RELEASED_COMMIT = 'cf93aea';

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const BUILD_INPUTS = ['lib', 'scripts/build.js', 'package.json', 'tsconfig*.json'];
const TIMEOUT_MS = 600_000;

/**
 * Builds the released package from the git history, once, and gives the folder that holds its `package.json`
 * and `dist`. The folder lies inside the checkout, so the package finds Nest and amqplib in our `node_modules`.
 */
export async function releasedPackage(root: string = ROOT): Promise<string> {
  const folder = join(root, 'build', `released-${RELEASED_COMMIT}`);
  if (existsSync(folder)) return folder;

  const git = (...args: string[]): Promise<string> =>
    runProgram('git', args, { cwd: root, timeoutMs: TIMEOUT_MS });
  await git('cat-file', '-e', `${RELEASED_COMMIT}^{commit}`).catch((cause: unknown) => {
    throw new Error(
      `The released commit ${RELEASED_COMMIT} is not in this checkout's history. ` +
        "In a shallow clone, run 'git fetch --unshallow'.",
      { cause },
    );
  });

  console.error(`Building the released commit ${RELEASED_COMMIT} into ${folder}`);
  await mkdir(join(root, 'build'), { recursive: true });
  // The build gets its name only when it is complete, so an interrupted one is never taken for the cache.
  const draft = await mkdtemp(`${folder}-draft-`);
  try {
    await git('archive', '--output', join(draft, 'source.tar'), RELEASED_COMMIT, ...BUILD_INPUTS);
    await runProgram('tar', ['-xf', 'source.tar'], { cwd: draft, timeoutMs: TIMEOUT_MS });
    await runProgram(process.execPath, ['scripts/build.js'], { cwd: draft, timeoutMs: TIMEOUT_MS });
    await rm(join(draft, 'source.tar'));
    await rename(draft, folder).catch((error: unknown) => {
      const anotherProcessWasFirst = existsSync(folder);
      if (!anotherProcessWasFirst) throw error;
    });
  } finally {
    await rm(draft, { recursive: true, force: true });
  }
  return folder;
}
