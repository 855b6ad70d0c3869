import { rm } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { runProgram } from './broker/programs.js';
import { builtOnce } from './built-once.js';

/** The commit of each release. What either stored must open whole, and the last one's programs must keep working. */
export const RELEASES = { first: 'cf93aea', last: '3fa3613' } as const;
export type Release = keyof typeof RELEASES;

const ROOT = fileURLToPath(new URL('..', import.meta.url));
const SHARED_INPUTS = ['lib', 'scripts/build.js', 'package.json', 'tsconfig*.json'];
const BUILD_INPUTS: Record<Release, string[]> = {
  first: SHARED_INPUTS,
  last: [...SHARED_INPUTS, 'dashboard', 'scripts/bundle-dashboard.js'],
};
const TIMEOUT_MS = 600_000;

/**
 * Builds a released package from the git history, once, and gives the folder that holds its `package.json`
 * and `dist`. The folder lies inside the checkout, so the package finds Nest and amqplib in our `node_modules`.
 */
export function releasedPackage(release: Release = 'last'): Promise<string> {
  const commit = RELEASES[release];
  const folder = join(ROOT, 'build', `released-${commit}`);
  const git = (...args: string[]): Promise<string> =>
    runProgram('git', args, { cwd: ROOT, timeoutMs: TIMEOUT_MS });

  return builtOnce(folder, async (draft) => {
    await git('cat-file', '-e', `${commit}^{commit}`).catch((cause: unknown) => {
      throw new Error(
        `The released commit ${commit} is not in this checkout's history. ` +
          "In a shallow clone, run 'git fetch --unshallow'.",
        { cause },
      );
    });
    console.error(`Building the released commit ${commit} into ${folder}`);
    await git('archive', '--output', join(draft, 'source.tar'), commit, ...BUILD_INPUTS[release]);
    await runProgram('tar', ['-xf', 'source.tar'], { cwd: draft, timeoutMs: TIMEOUT_MS });
    await runProgram(process.execPath, ['scripts/build.js'], { cwd: draft, timeoutMs: TIMEOUT_MS });
    await rm(join(draft, 'source.tar'));
  });
}
