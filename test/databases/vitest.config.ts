import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import usual from '../../vitest.config.js';

const ADAPTERS = ['outbox/adapters', 'outbox/silent-connections'];
/** What leans most on a server's own SQL and locks. */
const STORE = [
  'outbox/mysql-store',
  'outbox/{inbox,inbox-batch,inbox-failover,key-order,relay}',
  'sagas/{steps,timeouts}',
  'limits/*',
  'recurring/*',
];
const FEATURES = [
  ...STORE,
  'outbox/{adoption,database-restart,inbox-outage,relay-load}',
  'sagas/{order,records}',
];

/**
 * The files of `test/integration` that run on each engine, beside those of this folder. `npm test` has the features on
 * PostgreSQL. CI sets `WARREN_SHORT`, and tries the adapters on MariaDB in its step `libraries`.
 */
const FILES = {
  postgres: ADAPTERS,
  mysql: [...ADAPTERS, ...(process.env.WARREN_SHORT ? STORE : FEATURES)],
  mariadb: process.env.WARREN_SHORT && !process.env.WARREN_LIBRARIES ? STORE : [...ADAPTERS, ...FEATURES],
};

export default defineConfig({
  root: fileURLToPath(new URL('../..', import.meta.url)),
  plugins: usual.plugins,
  test: {
    experimental: usual.test!.experimental,
    sequence: usual.test!.sequence,
    // The adapters' suites use the in-memory broker, so a run of only those can do without RabbitMQ.
    globalSetup: [
      ...(process.env.WARREN_NO_BROKER ? [] : ['test/support/global-setup.ts']),
      'test/support/database-setup.ts',
    ],
    projects: Object.entries(FILES).map(([engine, files]) => ({
      plugins: usual.plugins,
      resolve: usual.resolve,
      test: {
        ...usual.test,
        projects: undefined,
        name: engine,
        // The oldest MikroORM would compare itself with the project's own packages.
        env: { WARREN_ENGINE: engine, MIKRO_ORM_ALLOW_VERSION_MISMATCH: '1' },
        exclude: engine === 'postgres' ? ['test/databases/mysql-*'] : [],
        include: ['test/databases/*.spec.ts', ...files.map((file) => `test/integration/${file}.spec.ts`)],
      },
    })),
  },
});
