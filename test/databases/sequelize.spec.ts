import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, onTestFinished, test } from 'vitest';
import { TcpProxy } from '../../scripts/broker/tcp-proxy.js';
import { Driver } from '../../lib/persistence/adapters/adapter.js';
import { load } from '../integration/outbox/libraries.js';
import { openers } from '../integration/outbox/orm-libraries.js';
import { createDatabase, testDatabase } from '../support/database.js';
import { gate } from '../support/store-rig.js';
import { until } from '../support/until.js';
import { Clock } from '../../lib/primitives/clock.js';
import { driver, fail, startOrm } from './orms.js';

/** Gives Sequelize a namespace with the interface of cls-hooked, for this test. */
async function useCls() {
  const { Sequelize } = await load('sequelize');
  const storage = new AsyncLocalStorage<Map<string, unknown>>();
  Sequelize.useCLS({
    run: (work: () => unknown) => storage.run(new Map(storage.getStore()), work),
    bind: (work: () => unknown) => AsyncLocalStorage.bind(work),
    get: (key: string) => storage.getStore()?.get(key),
    set: (key: string, value: unknown) => storage.getStore()!.set(key, value),
  });
  onTestFinished(() => void (Sequelize._cls = undefined));
}

const add = (sequelize: any, id: number) => sequelize.query(`INSERT INTO orders VALUES (${id}, 'new')`);

test("with CLS, queries join the module's transaction, and outbox.transaction joins the app's", async () => {
  await useCls();
  const { root, outbox, publisher, results } = await startOrm('Sequelize');
  const place = (id: number) =>
    outbox.transaction(() => add(root, id).then(() => publisher.send('mail', id)));

  await place(1);
  await root.transaction(() => place(2));
  await expect(root.transaction(() => place(3).then(fail))).rejects.toThrow(/^no$/);

  expect(await results()).toEqual({ orders: ['1 new', '2 new'], mail: [1, 2] });
});

test('with CLS, code that outlives a rollback cannot write through the pool', async () => {
  await useCls();
  const { root, outbox, results } = await startOrm('Sequelize');
  const ended = gate();
  let late!: Promise<unknown>;

  await expect(
    outbox.transaction(() => ((late = ended.opened.then(() => add(root, 1))), fail())),
  ).rejects.toThrow();
  ended.open();

  await expect(late).rejects.toMatchObject({ code: 'TRANSACTION_ENDED' });
  expect((await results()).orders).toEqual([]);
});

test("a savepoint takes its messages back, and its handle ends with the app's transaction", async () => {
  const { root, outbox, results } = await startOrm('Sequelize');

  const open = await root.transaction(async (transaction: unknown) => {
    await root.transaction({ transaction }, (inner: unknown) => outbox.in(inner).send('mail', 'kept'));
    await root
      .transaction({ transaction }, (inner: unknown) => outbox.in(inner).send('mail', 'undone').then(fail))
      .catch(() => {});
    return root.transaction({ transaction });
  });

  await expect(outbox.in(open).send('mail', 'late')).rejects.toThrow('not given an open transaction');
  expect((await results()).mail).toEqual(['kept']);
});

test("the module's statements go to the primary, and stay out of Sequelize's log and query defaults", async () => {
  const [primary, replica] = [await testDatabase(), await createDatabase()];
  const at = ({ url }: { url: string }) => ({ database: new URL(url).pathname.slice(1) });
  const logged: string[] = [];
  const { outbox, publisher, results } = await startOrm('Sequelize', {
    replication: { write: at(primary), read: [at(replica)] },
    logging: (line: string) => logged.push(line),
    query: { nest: true },
  });

  await outbox.transaction(() => publisher.send('mail', '$1 $name$ ? :name'));

  expect((await results()).mail).toEqual(['$1 $name$ ? :name']);
  expect(logged.filter((line) => line.includes('warren'))).toEqual([]);
});

test.runIf(driver === 'pg')(
  'a connection that the server never answers does not keep its place in the pool',
  async () => {
    const proxy = await TcpProxy.start((await testDatabase()).url);
    const library = await openers.Sequelize(load, driver, proxy.url, {
      pool: { max: 1 },
      databaseVersion: '17.0.0',
    });
    onTestFinished(() => library.close().then(() => proxy.close()));
    const adapter = Driver.of(library.adapter())!;
    await adapter.watchPool(new Clock());
    proxy.stall();
    const first = library.run(library.root, 'SELECT 1');
    await until(() => (library.root as any).connectionManager.pool.size === 1);

    adapter.pool!.dropUnfinishedConnects();

    await expect(first).rejects.toThrow('did not answer a new connection');
    await proxy.resume();
    expect(await library.run(library.root, 'SELECT 1 AS one')).toEqual([{ one: 1 }]);
  },
);
