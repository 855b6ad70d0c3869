import { cp, mkdir, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { runProgram } from '../../scripts/broker/programs.js';
import { currentTarball } from '../../scripts/current-package.js';
import { releasedPackage } from '../../scripts/released-package.js';
import { packageOf, projectOf, RELEASED } from './projects.js';

const timeoutMs = 600_000;

/** Makes a project with each release installed, and one with the working tree's tarball. */
export default async function install() {
  for (const version of [...RELEASED, 'current'] as const) {
    await rm(projectOf(version), { recursive: true, force: true });
    await mkdir(packageOf(version), { recursive: true });
    await writeFile(join(projectOf(version), 'package.json'), '{ "private": true, "type": "module" }\n');
  }
  for (const release of RELEASED) {
    const built = await releasedPackage(release);
    for (const part of ['package.json', 'dist'])
      await cp(join(built, part), join(packageOf(release), part), { recursive: true });
  }

  const cwd = projectOf('current');
  const tarball = await currentTarball(cwd);
  const unpack = ['-xzf', tarball, '-C', packageOf('current'), '--strip-components=1'];
  await runProgram('tar', unpack, { cwd, timeoutMs });
}
