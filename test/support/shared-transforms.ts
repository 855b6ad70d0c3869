import type { Plugin } from 'vitest/config';

const folder = process.env.WARREN_TRANSFORMS;

/**
 * The runs of one `.ci/run` share their transformed modules, in the folder that `WARREN_TRANSFORMS` names. An entry holds
 * the resolved paths of its imports, so a folder that outlasted a move of files would be wrong.
 */
export const sharedTransforms = { fsModuleCache: Boolean(folder), fsModuleCachePath: folder };

/** Vitest 4.1 cannot make the stack of an error in a global setup that came from the cache, and so no server starts. */
export const uncachedGlobalSetup: Plugin = {
  name: 'uncached-global-setup',
  configureVitest: ({ experimental_defineCacheKeyGenerator: defineKey }) =>
    defineKey(({ environment }) => (environment.name === '__vitest__' ? false : undefined)),
};
