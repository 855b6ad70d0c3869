import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import base from '../../vitest.config.js';

// Apart from `npm test`, since these tests need Chromium.
export default defineConfig({
  root: fileURLToPath(new URL('../..', import.meta.url)),
  plugins: base.plugins,
  resolve: base.resolve,
  test: {
    ...base.test,
    projects: undefined,
    name: 'browser',
    include: ['test/browser/*.spec.ts'],
    maxWorkers: 2,
    setupFiles: ['reflect-metadata', 'test/browser/close-browser.ts'],
    globalSetup: [
      'test/browser/find-chromium.ts',
      'test/support/global-setup.ts',
      'test/support/database-setup.ts',
    ],
  },
});
