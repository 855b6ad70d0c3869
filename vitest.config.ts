import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import { LongestFirst } from './test/support/longest-first.js';
import { sharedTransforms, uncachedGlobalSetup } from './test/support/shared-transforms.js';
import { filesOf } from './test/support/slow-files.js';

const lib = fileURLToPath(new URL('lib', import.meta.url));

export default defineConfig({
  plugins: [uncachedGlobalSetup],
  resolve: {
    alias: [
      { find: /^nestjs-warren$/, replacement: `${lib}/index.ts` },
      { find: /^nestjs-warren\/(\w+)$/, replacement: `${lib}/$1.ts` },
    ],
  },
  test: {
    // Deadlines only end a test that hangs, so they leave room for a busy machine.
    testTimeout: 120_000,
    hookTimeout: 120_000,
    expect: { poll: { timeout: 30_000, interval: 25 } },
    // Integration tests mostly wait for the broker, so even two cores carry six files at a time.
    // VITEST_MAX_WORKERS changes that; the --maxWorkers flag does not reach the projects.
    maxWorkers: 6,
    sequence: { sequencer: LongestFirst },
    // The tests make much short-lived garbage, which a larger young generation collects less often.
    execArgv: ['--max-semi-space-size=32'],
    experimental: sharedTransforms,
    // Loading the library and Nest takes longer than most files' tests, so a worker keeps its modules.
    isolate: false,
    restoreMocks: true,
    unstubEnvs: true,
    setupFiles: ['reflect-metadata'],
    // The builds of earlier releases need no transform.
    server: { deps: { external: [/\/build\/released-/] } },
    projects: [
      { extends: true, test: { name: 'unit', ...filesOf('unit', 'sample/*.spec.ts') } },
      {
        extends: true,
        test: {
          name: 'types',
          typecheck: {
            enabled: true,
            only: true,
            checker: fileURLToPath(new URL('node_modules/typescript-native/bin/tsc', import.meta.url)),
            include: ['test/types/**/*.spec.ts'],
            tsconfig: 'test/types/tsconfig.json',
          },
        },
      },
      {
        extends: true,
        test: {
          name: 'integration',
          ...filesOf('integration'),
          globalSetup: ['test/support/global-setup.ts', 'test/support/database-setup.ts'],
        },
      },
    ],
  },
});
