import { afterAll, describe, expect, onTestFinished } from 'vitest';
import { openStore } from '../../lib/persistence/module/stores.js';
import { adaptersUnderTest } from '../integration/outbox/libraries.js';
import { closeOwnServer, useLibrary } from '../integration/outbox/library-rig.js';
import { isShortRun } from '../support/database.js';
import { storeContract } from '../support/store-contract.js';
import { until } from '../support/until.js';

afterAll(closeOwnServer);

/** `store.spec.ts` and `mysql-store.spec.ts` have the contract on the drivers themselves. */
const orms = adaptersUnderTest
  .filter(([name]) => name !== 'pg' && name !== 'mysql2')
  .filter(([, , engine], at) => !isShortRun || engine === ['postgres', 'mysql', 'mariadb'][at % 3]);

describe.each(orms)('the store through %s', (_, open, engine) => {
  const { library, sql, effect } = useLibrary((url) => open(url, 10), engine);
  let schemas = 0;

  async function setReadOnly(isReadOnly: boolean) {
    await sql.setReadOnly(isReadOnly);
    await sql.killSessions();
    await until(() => library.run(library.root, 'SELECT 1').catch(() => false));
  }

  storeContract(async (clock) => ({
    store: openStore(library.adapter(), { schema: `store_${++schemas}`, clock, idleMs: 0 }),
    isOrm: true,
    inAppTransaction: (work) => library.transaction(work),
    async disconnect(tx) {
      await expect(library.run(tx, sql.killOwnSession)).rejects.toThrow();
    },
    async disconnectAtCommit(tx) {
      // MySQL holds up only a commit that has something to write.
      await effect(tx, 'in doubt');
      await sql.killAtCommit((statement) => library.run(tx, statement));
    },
    async refuseWrites() {
      onTestFinished(() => setReadOnly(false));
      await setReadOnly(true);
    },
  }));
});
