import { join } from 'node:path';
import { fileURLToPath } from 'node:url';

export const VERSIONS = ['released', 'current'] as const;
export type Version = (typeof VERSIONS)[number];

export const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url));
export const PROGRAM = join(CHECKOUT, 'test/compat/program');

/** A user's project with one version installed. It finds the package's peers in the checkout above it. */
export const projectOf = (version: Version) => join(CHECKOUT, 'build/compat', version);

export const packageOf = (version: Version) => join(projectOf(version), 'node_modules/nestjs-warren');
