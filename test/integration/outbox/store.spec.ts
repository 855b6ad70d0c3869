import { Clock } from '../../../lib/primitives/clock.js';
import { fromPg, Outbox, RabbitOutboxModule } from 'nestjs-warren/outbox';
import type pg from 'pg';
import { afterAll, beforeAll, describe, expect, test } from 'vitest';
import { fromStore, openStore } from '../../../lib/persistence/module/stores.js';
import { bootApp } from '../../support/boot-app.js';
import { inTransaction, openDatabase, openPool } from '../../support/database.js';
import { storeContract } from '../../support/store-contract.js';
import { TestClock } from '../../support/test-clock.js';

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

describe("a transaction's first statement", () => {
  const entries = [{ owner: 'shop', identity: ['1'], pattern: '' }];
  const terms = { signal: new AbortController().signal, timeoutMs: 60_000, entries };
  const migrated = async (pool: pg.Pool) => {
    const store = openStore(fromPg(pool), {
      schema: `store_${++schemas}`,
      clock: new TestClock(0),
      idleMs: 90_000,
    });
    await store.schema.migrate();
    return store.transactions;
  };

  test('travels with BEGIN, and is undone with the transaction', async () => {
    const pool = openPool(database.url, { max: 1 });
    const answers: string[] = [];
    pool.on('connect', (client) =>
      (client as pg.Client).connection.on('readyForQuery', ({ status }) => answers.push(status)),
    );
    const transactions = await migrated(pool);
    answers.length = 0;

    await transactions.run(terms, () => Promise.reject(new Error('no')));
    const end = await transactions.run(terms, async ({ recorded }) => recorded![0]!.isNew);

    expect([end, answers]).toEqual([{ kind: 'committed', value: true }, ['T', 'I', 'T', 'I']]);
  });

  test.each([
    ['', '1min 1min 90s'],
    ['-c statement_timeout=30s -c lock_timeout=1h', '30s 1min 90s'],
    ['-c lock_timeout=20s -c idle_in_transaction_session_timeout=40s', '1min 20s 40s'],
  ])(
    "sets limits that are never looser than the session's %j, and end with it",
    async (options, expected) => {
      const pool = openPool(database.url, { max: 1, options });
      const limitsOf = async (client: unknown) =>
        (
          await (client as pg.Pool).query(`SELECT concat_ws(' ', current_setting('statement_timeout'),
          current_setting('lock_timeout'), current_setting('idle_in_transaction_session_timeout')) AS limits`)
        ).rows[0].limits;
      const [transactions, before] = [await migrated(pool), await limitsOf(pool)];

      const end = await transactions.run(terms, ({ handle }) => limitsOf(handle));

      expect([end, await limitsOf(pool)]).toEqual([{ kind: 'committed', value: expected }, before]);
    },
  );
});

test("one statement writes a saga's row, its messages and its timeouts", async () => {
  const pool = openPool(database.url);
  const store = openStore(fromPg(pool), { schema: `store_${++schemas}`, clock: new Clock(), idleMs: 0 });
  await store.schema.migrate();
  const [sagas, saga] = [store.sagas('shop', 1000), { name: 'checkout', key: 'a' }];
  const row = { state: {}, version: 1, timeouts: new Map(), isCompleted: false, endedBy: undefined };
  const message = { kind: 'add', envelope: '{}', body: Buffer.from('a') } as const;
  const changes = [
    message,
    { kind: 'cancel', scheduleId: 'a' } as const,
    { ...message, due: { afterMs: 1 } },
  ];
  const terms = { signal: new AbortController().signal, timeoutMs: 0 };

  const end = await store.transactions.run(terms, async ({ handle, id }) => {
    await sagas.lockOrAdd(handle, saga);
    return sagas.save(handle, saga, row, true, { transactionId: id, changes });
  });

  expect(end).toEqual({ kind: 'committed', value: 3 });
});

test('the module runs on a store that is handed in, and needs no client of its own', async () => {
  const pool = openPool(database.url);
  const handedIn = fromStore((context) => openStore(fromPg(pool), { ...context, schema: 'handed_in' }));
  const app = await bootApp({ imports: [RabbitOutboxModule.forRoot({ database: handedIn, relay: false })] });
  const outbox = app.get<Outbox>(Outbox);

  await outbox.transaction((tx) => outbox.in(tx).send('orders', { id: 1 }));

  expect((await pool.query('SELECT owner FROM handed_in.outbox')).rows).toEqual([{ owner: 'test' }]);
});
