import { defineEvent, defineQueue } from 'nestjs-warren';
import { describe, expect, test } from 'vitest';
import { privateBroker, rawClient, sharedBroker, startProxy, testVhost, until } from '../../support/index.js';
import { errorOf, watchedApp } from '../../support/watched-app.js';

const TRANSIENT = { type: 'classic', durable: false } as const;

// Before 3.13 there is no setting that refuses them.
test.skipIf(/^3\.1[0-2]\./.test(sharedBroker().version))(
  'a broker that refuses transient queues fails each such declaration at once, and nothing else',
  async () => {
    const { url } = await privateBroker({
      config: ['deprecated_features.permit.transient_nonexcl_queues = false'],
    });
    const { publisher, consumers, admin, seen } = await watchedApp({ url });
    let [runs, finish] = [0, () => {}];
    await consumers.subscribe('orders', () => (runs++, new Promise<void>((resolve) => (finish = resolve))));
    await publisher.send('orders', 1);
    await until(() => runs === 1);
    const Scratch = defineQueue('scratch', { queueOptions: TRANSIENT });

    const errors = await Promise.all([
      errorOf(publisher.send(Scratch, 1)),
      errorOf(publisher.send(Scratch, 1, { delayMs: 100 })),
      errorOf(publisher.transaction((tx) => tx.send(Scratch, 1))),
      errorOf(admin.declareQueue('a', TRANSIENT)),
      errorOf(consumers.subscribe({ queue: 'b', queueOptions: TRANSIENT }, () => {})),
      errorOf(watchedApp({ url, topology: { queues: [{ name: 'c', ...TRANSIENT }] } })),
    ]);
    finish();

    for (const error of errors)
      expect(error).toMatchObject({
        code: 'TOPOLOGY_CONFLICT',
        message: expect.stringContaining('remove durable: false'),
      });
    expect([runs, seen('disconnected')]).toEqual([1, []]);
  },
  120_000,
);

test('an exchange type without its plugin fails a consumer, and closes no connection', async () => {
  const { consumers, seen } = await watchedApp();

  const error = await errorOf(
    consumers.subscribe({ queue: 'a', bindings: [{ exchange: 'b', type: 'x-absent' }] }, () => {}),
  );

  expect(error?.code).toBe('TOPOLOGY_CONFLICT');
  expect(seen('disconnected')).toEqual([]);
});

describe('an account that may publish to a queue, but not look at it', () => {
  /** Makes each passive declare of `name` an active one, which the broker refuses as RabbitMQ 4.3 refuses both. */
  async function refusingChecksOf(name: string) {
    const user = await (
      await testVhost()
    ).addUser({ configure: '\\.wait\\.', read: '\\.wait\\.', write: '^amq\\.default$' });
    const proxy = await startProxy(user.url);
    const declare = Buffer.from([0, 50, 0, 10, 0, 0, name.length, ...Buffer.from(name)]);
    let refused = 0;
    proxy.tap = (chunk) => {
      for (let at = chunk.indexOf(declare); at >= 0; at = chunk.indexOf(declare, at + 1)) {
        chunk[at + declare.length]! &= ~1;
        refused++;
      }
    };
    return { url: proxy.url, refused: () => refused };
  }

  test.each(['assert', 'check'] as const)(
    'sends to it on every way out, with declare: %s',
    async (declare) => {
      const raw = await rawClient();
      await raw.declareQueue('theirs');
      const Theirs = defineQueue('theirs');
      if (declare === 'check') await (await watchedApp()).publisher.send(Theirs, 0, { delayMs: 100 });
      const { url, refused } = await refusingChecksOf('theirs');
      const { publisher, admin } = await watchedApp({ url, declare });

      await publisher.send(Theirs, 1);
      await publisher.send(Theirs, 2, { delayMs: 100 });
      await publisher.send('theirs', 3, { delayMs: 100 });
      await publisher.transaction((tx) => tx.send(Theirs, 4));

      await expect.poll(() => raw.depth('theirs')).toBe(declare === 'check' ? 5 : 4);
      expect(refused()).toBeGreaterThanOrEqual(4);
      expect((await errorOf(admin.declareQueue('theirs')))?.code).toBe('ACCESS_REFUSED');
      expect(
        (await errorOf(publisher.emit(defineEvent('a', { exchange: 'closed' }), 1)))?.maybeDelivered,
      ).toBe(false);
    },
  );

  test('is still told when the queue does not exist', async () => {
    const { publisher } = await watchedApp({ url: (await refusingChecksOf('theirs')).url });

    expect(await errorOf(publisher.send(defineQueue('theirs'), 1))).toMatchObject({
      code: 'UNROUTABLE',
      maybeDelivered: false,
    });
  });
});

test("with deliveryLimit: 'broker', another client can declare the queue as the tutorials do", async () => {
  const { publisher } = await watchedApp();
  const raw = await rawClient();
  const declare = (queue: string) =>
    raw.declareQueue(queue, { durable: true, arguments: { 'x-queue-type': 'quorum' } });

  await publisher.send(defineQueue('shared', { queueOptions: { deliveryLimit: 'broker' } }), 1);
  await publisher.send(defineQueue('own'), 1);

  await declare('shared');
  await expect(declare('own')).rejects.toThrow('x-delivery-limit');
  const other = await watchedApp();
  await other.publisher.send(defineQueue('own', { queueOptions: { deliveryLimit: 'broker' } }), 2);
  await expect.poll(() => raw.depth('own')).toBe(2);
});
