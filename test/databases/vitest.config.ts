import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import usual from '../../vitest.config.js';

const ADAPTERS = ['outbox/adapters', 'outbox/silent-connections'];
/** What leans most on a server's own SQL and locks. */
const STORE = [
  'outbox/mysql-store',
  'outbox/{inbox,inbox-failover,key-order,relay}',
  'sagas/timeouts',
  'limits/*',
  'recurring/*',
];
const FEATURES = [
  ...STORE,
  'outbox/{adoption,database-restart,inbox-batch,inbox-outage,relay-load}',
  'sagas/{order,records,steps}',
];

/**
 * The files of `test/integration` that run on each engine, beside those of this folder. `npm test` has the features on
 * PostgreSQL. CI sets `WARREN_SHORT`, and tries the adapters on MariaDB with each library's oldest version.
 */
const FILES = {
  postgres: ADAPTERS,
  mysql: [...ADAPTERS, ...FEATURES],
  mariadb: process.env.WARREN_SHORT ? STORE : [...ADAPTERS, ...FEATURES],
};

export default defineConfig({
  root: fileURLToPath(new URL('../..', import.meta.url)),
  test: {
    sequence: usual.test!.sequence,
    globalSetup: ['test/support/global-setup.ts', 'test/support/database-setup.ts'],
    projects: Object.entries(FILES).map(([engine, files]) => ({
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
