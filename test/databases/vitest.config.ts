import { fileURLToPath } from 'node:url';
import { defineConfig } from 'vitest/config';
import usual from '../../vitest.config.js';

const ADAPTERS = ['outbox/adapters', 'outbox/silent-connections'];
const FEATURES = [
  'outbox/{adoption,database-restart,inbox,inbox-batch,inbox-failover,inbox-outage,key-order,relay,relay-load}',
  'outbox/mysql-*',
  'sagas/{order,records,steps,timeouts}',
  'limits/*',
  'recurring/*',
];

/** The files of `test/integration` that run on each engine, beside those of this folder. `npm test` has the features on PostgreSQL. */
const FILES = {
  postgres: ADAPTERS,
  mysql: [...ADAPTERS, ...FEATURES],
  mariadb: [...ADAPTERS, ...FEATURES],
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
        include: ['test/databases/*.spec.ts', ...files.map((file) => `test/integration/${file}.spec.ts`)],
      },
    })),
  },
});
