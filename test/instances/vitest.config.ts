import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import usual from '../../vitest.config.js';

// Apart from `npm test`, since each of these tests runs several processes at a feature's full size.
export default defineConfig({
  root: fileURLToPath(new URL('../..', import.meta.url)),
  plugins: usual.plugins,
  resolve: usual.resolve,
  test: {
    ...usual.test,
    projects: undefined,
    name: 'instances',
    include: ['test/instances/*.spec.ts'],
    globalSetup: ['test/support/global-setup.ts', 'test/support/database-setup.ts'],
    maxWorkers: 1,
  },
});
