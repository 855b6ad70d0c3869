import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import type { Release } from '../../scripts/released-package.js';

export const RELEASED: readonly Release[] = ['first', 'last'];
export type Version = Release | 'current';

export const CHECKOUT = fileURLToPath(new URL('../..', import.meta.url));

/** A user's project with one version installed. It finds the package's peers in the checkout above it. */
export const projectOf = (version: Version) => join(CHECKOUT, 'build/compat', version);

export const packageOf = (version: Version) => join(projectOf(version), 'node_modules/nestjs-warren');
