import { Clock } from '../../../lib/primitives/clock.js';
import { fromPg, Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
import type pg from 'pg';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { fromStore, openStore } from '../../../lib/persistence/module/stores.js';
import { bootApp } from '../../support/boot-app.js';
import { inTransaction, openDatabase, openPool } from '../../support/database.js';
import { storeContract } from '../../support/store-contract.js';

let database: Awaited<ReturnType<typeof openDatabase>>;
let schemas = 0;

beforeAll(async () => void (database = await openDatabase()));
afterAll(() => database.drop());

describe('the store on PostgreSQL', () => {
  storeContract(async (clock) => {
    const pool = openPool(database.url);
    return {
      store: openStore(fromPg(pool), { schema: `store_${++schemas}`, clock, idleMs: 0 }),
      inAppTransaction: (work) => inTransaction(pool, work),
      async disconnect(tx) {
        const killed = (tx as pg.PoolClient).query('SELECT pg_terminate_backend(pg_backend_pid())');
        await expect(killed).rejects.toThrow('terminating connection');
      },
      // The server runs a held cursor's query at the commit.
      disconnectAtCommit: (tx) =>
        (tx as pg.PoolClient).query(
          'DECLARE cut CURSOR WITH HOLD FOR SELECT pg_terminate_backend(pg_backend_pid())',
        ),
      async refuseWrites() {
        pool.on(
          'acquire',
          (client) => void client.query('SET default_transaction_read_only = on').catch(() => {}),
        );
      },
    };
  });
});

test('stores on one pool have one source, and the size of the pool as their capacity', async () => {
  const [shared, other] = [openPool(database.url, { max: 3 }), openPool(database.url)];
  const stores = [shared, shared, other].map((pool) =>
    openStore(fromPg(pool), { schema: 'unused', clock: new Clock(), idleMs: 0 }),
  );

  await Promise.all(stores.map((store) => store.prepare()));

  const [first, second, third] = stores.map(({ transactions }) => transactions);
  expect([first!.source === second!.source, first!.source === third!.source]).toEqual([true, false]);
  expect(first!.capacity).toBe(3);
});

test('the module runs on a store that is handed in, and needs no client of its own', async () => {
  const pool = openPool(database.url);
  const handedIn = fromStore((context) => openStore(fromPg(pool), { ...context, schema: 'handed_in' }));
  const app = await bootApp({ imports: [RabbitOutboxModule.forRoot({ database: handedIn, relay: false })] });
  const outbox = app.get<Outbox>(Outbox);

  await outbox.transaction((tx) => outbox.in(tx).send('orders', { id: 1 }));

  expect((await pool.query('SELECT owner FROM handed_in.outbox')).rows).toEqual([{ owner: 'test' }]);
});
