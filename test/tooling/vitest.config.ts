import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import usual from '../../vitest.config.js';

// Apart from `npm test`, since these test what stands around the library: the docs, the rules of the source, the sample, the launchers and the simulation.
export default defineConfig({
  root: fileURLToPath(new URL('../..', import.meta.url)),
  plugins: usual.plugins,
  resolve: usual.resolve,
  test: {
    ...usual.test,
    projects: undefined,
    name: 'tooling',
    include: ['test/tooling/**/*.spec.ts'],
    globalSetup: ['test/support/global-setup.ts', 'test/support/database-setup.ts'],
    maxWorkers: 3,
  },
});
