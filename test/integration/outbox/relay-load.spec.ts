import { expect, onTestFinished, test } from 'vitest';
import { fromPool, inDialect, openPool, run, testDatabase } from '../../support/database.js';
import { rawClient, until } from '../../support/index.js';
import { bootOutbox, drain } from '../../support/outbox-app.js';

const range = (count: number) => Array.from({ length: count }, (_, n) => n);
const bodies = async (queue: string) =>
  (await drain(queue)).map(({ content }) => JSON.parse(String(content)));

test.each([1, 2])(
  'the relay goes on while each checkout takes longer than the lease, on %i instances',
  async (count) => {
    const raw = await rawClient();
    await raw.declareQueue('q');
    const { commit, outbox } = await bootOutbox({ outbox: { relay: false } });
    const { url } = await testDatabase();
    const pools = range(count).map(() => openPool(url, { max: 1 }));
    const instances: Awaited<ReturnType<typeof bootOutbox>>[] = [];
    for (const pool of pools)
      instances.push(await bootOutbox({ outbox: { database: fromPool(pool), relay: { leaseMs: 150 } } }));
    let [isBusy, served] = [true, 0];
    const requests = [...pools, ...pools].map(async (pool) => {
      for (; isBusy; served++) await run(pool, 'SELECT pg_sleep(0.15)');
    });
    onTestFinished(async () => {
      isBusy = false;
      await Promise.all(requests);
    });
    await until(() => served > 4 * count);

    await commit((writer) => Promise.all(range(20).map((n) => writer.send('q', n, { key: 'a' }))));
    await until(async () => (await outbox.status()).backlog === 0);

    expect([...new Set(await bodies('q'))]).toEqual(range(20));
    await until(() => instances.every(({ monitor }) => monitor.status().status === 'up'));
  },
);

test('another key and a message that falls due do not wait behind a long run of one key, which keeps its order', async () => {
  const { commit, outbox, db } = await bootOutbox({ outbox: { relay: false } });
  await (await rawClient()).declareQueue('q');
  await commit(async (writer) => {
    await Promise.all(range(450).map((n) => writer.send('q', n, { key: 'long' })));
    await writer.send('q', -1, { key: 'other' });
    await writer.send('q', -2, { at: new Date(0) });
  });

  await bootOutbox({ outbox: { relay: { batchSize: 100 } } });
  await until(async () => (await db.count('warren.held')) > 0);
  await commit((writer) => writer.send('q', 450, { key: 'long' }));
  await until(async () => (await outbox.status()).backlog === 0);

  const arrived = await bodies('q');
  expect(Math.max(arrived.indexOf(-1), arrived.indexOf(-2))).toBeLessThan(225);
  expect(arrived.filter((n) => n >= 0)).toEqual(range(451));
  await expect.poll(() => db.count('warren.blocked_keys')).toBe(0);
});

test('long runs take turns with each other, and a backlog of many keys is not moved aside', async () => {
  const { commit, outbox, db } = await bootOutbox({ outbox: { relay: false } });
  await (await rawClient()).declareQueue('q');
  await db.rows('CREATE TABLE moved (order_key text)');
  await db.rows(
    inDialect(
      `CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO moved VALUES (NEW.key); RETURN NEW; END';
    CREATE TRIGGER note AFTER INSERT ON warren.blocked_keys FOR EACH ROW EXECUTE FUNCTION note()`,
      `CREATE TRIGGER note AFTER UPDATE ON warren.outbox FOR EACH ROW INSERT INTO moved SELECT NEW.order_key FROM DUAL WHERE NEW.place > 2`,
    ),
  );
  const runs = ['a', 'b', 'c'];
  await commit(async (writer) => {
    await Promise.all(range(300).map((n) => writer.send('q', ['many', n], { key: n % 100 })));
    for (const key of runs) await Promise.all(range(120).map((n) => writer.send('q', [key, n], { key })));
  });

  await bootOutbox({ outbox: { relay: { batchSize: 30 } } });
  await until(async () => (await outbox.status()).backlog === 0);

  const arrived: [string, number][] = await bodies('q');
  const keys = arrived.map(([key]) => key);
  for (const run of runs) expect(arrived.flatMap(([key, n]) => (key === run ? [n] : []))).toEqual(range(120));
  expect(keys.indexOf('c')).toBeLessThan(keys.lastIndexOf('a'));
  expect(await db.count(`moved WHERE order_key ${inDialect('~', 'REGEXP')} '[0-9]'`)).toBe(0);
});

test('a long run with nothing behind it stays where it is', async () => {
  const { commit, outbox, db } = await bootOutbox({ outbox: { relay: false } });
  await (await rawClient()).declareQueue('q');
  await db.rows(
    `ALTER TABLE ${inDialect('warren.held ADD CHECK (false)', 'warren.outbox ADD CHECK (place = 0)')}`,
  );
  await commit((writer) => Promise.all(range(100).map((n) => writer.send('q', n, { key: 'long' }))));

  const { app } = await bootOutbox({ outbox: { relay: { batchSize: 10 } } });
  await until(async () => (await outbox.status()).backlog === 0);

  expect([await bodies('q'), app.logs.lines('error')]).toEqual([range(100), []]);
});

test('an idle relay polls less and less often, and still finds what another instance writes', async () => {
  const writer = await bootOutbox({ outbox: { relay: false } });
  await (await rawClient()).declareQueue('q');
  const pool = openPool((await testDatabase()).url);
  const times: number[] = [];
  pool.on('acquire', () => times.push(performance.now()));
  await bootOutbox({ outbox: { database: fromPool(pool) } });

  await until(() => times.length > 20 && times.at(-1)! - times.at(-4)! > 600);
  await writer.commit((outbox) => outbox.send('q', 1));

  expect(String((await (await rawClient()).take('q')).content)).toBe('1');
});
