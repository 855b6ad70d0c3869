import { cp, mkdir, readdir, rm, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import { runProgram } from '../../scripts/broker/programs.js';
import { releasedPackage } from '../../scripts/released-package.js';
import { CHECKOUT, packageOf, projectOf, VERSIONS } from './projects.js';

const timeoutMs = 600_000;

/** Makes two projects: one with the released package installed, and one with the working tree's tarball. */
export default async function install() {
  const released = await releasedPackage('first');
  for (const version of VERSIONS) {
    await rm(projectOf(version), { recursive: true, force: true });
    await mkdir(packageOf(version), { recursive: true });
    await writeFile(join(projectOf(version), 'package.json'), '{ "private": true, "type": "module" }\n');
  }
  for (const part of ['package.json', 'dist'])
    await cp(join(released, part), join(packageOf('released'), part), { recursive: true });

  const cwd = projectOf('current');
  await runProgram('npm', ['pack', '--pack-destination', cwd], { cwd: CHECKOUT, timeoutMs });
  const tarball = (await readdir(cwd)).find((name) => name.endsWith('.tgz'))!;
  const unpack = ['-xzf', tarball, '-C', packageOf('current'), '--strip-components=1'];
  await runProgram('tar', unpack, { cwd, timeoutMs });
}
