import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';

const root = fileURLToPath(new URL('../..', import.meta.url));

// Apart from `npm test`, since these tests need Python and Java.
export default defineConfig({
  root,
  resolve: { alias: [{ find: /^nestjs-warren$/, replacement: `${root}/lib/index.ts` }] },
  test: {
    name: 'clients',
    include: ['test/clients/*.spec.ts'],
    globalSetup: ['test/clients/prepare-clients.ts', 'test/support/global-setup.ts'],
    setupFiles: ['reflect-metadata'],
    testTimeout: 120_000,
    hookTimeout: 120_000,
    expect: { poll: { timeout: 30_000, interval: 25 } },
  },
});
