import { expect, test } from 'vitest';
import type { IncomingMessage } from '../../../lib/messages/message.js';
import { onEveryBroker, QUORUM, texts, TO_DEAD, TYPES } from '../../support/broker-contract.js';
import { until } from '../../support/until.js';

const COUNTED = { ...QUORUM, 'x-delivery-limit': 100 };
const LIMITED = [
  ['classic', {}],
  ['quorum', COUNTED],
] as const;
const counts = (messages: IncomingMessage[]) =>
  messages.map(({ properties }) => properties.headers?.['x-delivery-count'] ?? 0);

onEveryBroker(({ open, cut, connect, isBefore }) => {
  test.each([
    ['classic', 'their old order', {}, 'abcd'],
    ['quorum', 'the order of their return', COUNTED, 'cabd'],
  ])('a %s queue puts requeued messages first, in %s', async (_, __, table, order) => {
    const c = await open();
    await c.queue('q', table);
    await c.send('q', 'a', 'b', 'c', 'd');
    for (const _ of 'abc') await c.take('q');

    for (const [index, tag] of [3, 1, 2].entries()) {
      c.channel.reject(tag, true);
      await expect.poll(() => c.depth('q')).toBe(index + 2);
    }

    expect((await c.drain('q')).join('')).toBe(order);
  });

  test('a quorum queue with no stated limit puts a requeued message first, and before 4.0 last', async () => {
    const c = await open();
    await c.queue('q', QUORUM);
    await c.send('q', 'a', 'b');

    c.channel.reject((await c.take('q')).deliveryTag, true);

    await expect.poll(() => c.depth('q')).toBe(2);
    expect(await c.drain('q')).toEqual((await isBefore('4.0')) ? ['b', 'a'] : ['a', 'b']);
  });

  test.each([
    ['classic', {}, 'abcd'],
    ['quorum', COUNTED, 'bcad'],
  ])(
    'a consumer with a lower prefetch that is lost too leaves a %s queue in its own order',
    async (_, table, order) => {
      const watcher = await open();
      await watcher.queue('q', table);
      await watcher.send('q', 'a', 'b', 'c', 'd');

      for (const prefetch of [3, 1]) {
        const c = await open();
        await c.channel.prefetch(prefetch);
        await (await c.consume('q')).first(prefetch);
        await c.channel.close();
        await expect.poll(() => watcher.depth('q')).toBe(4);
      }

      expect((await watcher.drain('q')).join('')).toBe(order);
    },
  );

  test.each(LIMITED)(
    'a lost connection marks all that it held of a %s queue, and only a quorum queue counts',
    async (type, table) => {
      const c = await open();
      await c.queue('q', table);
      await c.send('q', 'a', 'b', 'c');
      await c.channel.prefetch(2);
      await (await c.consume('q')).first(2);

      await cut();

      const next = await (await connect()).open();
      await expect.poll(() => next.depth('q')).toBe(3);
      const again = await (await next.consume('q')).first(3);
      expect(texts(again)).toEqual(['a', 'b', 'c']);
      expect(again.map(({ redelivered }) => redelivered)).toEqual([true, true, false]);
      expect(counts(again)).toEqual(type === 'quorum' ? [1, 1, 0] : [0, 0, 0]);
    },
  );

  test.each(LIMITED)(
    'a second ack ends the channel, and a %s queue takes back what it held',
    async (_, table) => {
      const [c, next] = [await open(), await open()];
      await c.queue('q', table);
      await c.send('q', 'a', 'b');
      await (await c.consume('q')).first(2);

      c.channel.ack(1, false);
      c.channel.ack(1, false);

      await expect.poll(() => c.closed).toMatchObject([{ code: 'PRECONDITION_FAILED' }]);
      expect(await next.take('q')).toMatchObject({ body: Buffer.from('b'), redelivered: true });
      expect(await next.depth('q')).toBe(0);
    },
  );

  test('a get counts as a delivery, and a published count stands only until the first return', async () => {
    const c = await open();
    await c.queue('q', COUNTED);
    await c.publish('', 'q', 'a', { headers: { 'x-delivery-count': 7 } });

    const taken: IncomingMessage[] = [];
    for (const tag of [1, 2, 3]) {
      taken.push(await c.take('q'));
      c.channel.reject(tag, true);
    }

    expect(taken.map(({ redelivered }) => redelivered)).toEqual([false, true, true]);
    // RabbitMQ 3.10 writes its own count on a first get too.
    expect(counts(taken)).toEqual([(await isBefore('3.11')) ? 0 : 7, 1, 2]);
  });

  test('closed channels spend the delivery limit, and without a dead-letter exchange the message is dropped', async () => {
    const watcher = await open();
    await watcher.queue('q', { ...QUORUM, 'x-delivery-limit': 1 });
    await watcher.send('q', 'a');

    for (const _ of [1, 2]) {
      const c = await open();
      expect(texts(await (await c.consume('q')).first(1))).toEqual(['a']);
      await c.channel.close();
    }

    await expect.poll(() => watcher.channel.checkQueue('q')).toMatchObject({ consumerCount: 0 });
    await watcher.send('q', 'b');
    expect(await watcher.drain('q')).toEqual(['b']);
  });

  test.each([
    ['no stated limit', {}, { since4: 21, before4: 25 }],
    ['a limit of -1', { 'x-delivery-limit': -1 }, { since4: 25, before4: 1 }],
    ['a limit of 2^31 - 1', { 'x-delivery-limit': 2 ** 31 - 1 }, { since4: 25, before4: 25 }],
  ])(
    'with %s, a message that is always requeued is delivered as often as the version allows',
    async (_, table, times) => {
      const c = await open();
      await Promise.all([c.queue('q', { ...QUORUM, ...TO_DEAD, ...table }), c.queue('dead')]);
      let deliveries = 0;
      await c.consume('q', {
        delivered: ({ deliveryTag }) => c.channel.reject(deliveryTag, ++deliveries < 25),
      });

      await c.send('q', 'a');

      await c.take('dead');
      expect(deliveries).toBe((await isBefore('4.0')) ? times.before4 : times.since4);
    },
  );

  test.each(TYPES)(
    'a purge of a %s queue spares what is held, which can still come back',
    async (_, table) => {
      const c = await open();
      await c.queue('q', table);
      await c.send('q', 'a', 'b');
      await c.take('q');

      expect(await c.channel.purgeQueue('q')).toBe(1);
      c.channel.reject(1, true);

      expect(texts([await c.take('q')])).toEqual(['a']);
    },
  );

  test.each(TYPES)(
    'what was held of a deleted %s queue can be settled, and does not enter its successor',
    async (_, table) => {
      const { open: openOwn, log } = await connect();
      const [c, admin] = [await openOwn(), await open()];
      await admin.queue('q', table);
      await admin.send('q', 'a', 'b');
      await (await c.consume('q')).first(2);
      await admin.channel.deleteQueue('q', {});
      await until(() => log.includes('cancelled'));
      await admin.queue('q', table);

      c.channel.ack(1, false);
      c.channel.reject(2, true);

      expect(await c.channel.checkQueue('q')).toMatchObject({ messageCount: 0, consumerCount: 0 });
      expect(c.closed).toEqual([]);
    },
  );

  test('acks in a transaction take effect at its commit, and not without one', async () => {
    const [c, watcher] = [await open('plain'), await open()];
    await watcher.queue('q');
    await watcher.send('q', 'a', 'b');
    await c.channel.beginTransaction();

    c.channel.ack((await c.take('q')).deliveryTag, false);
    await c.channel.commit();
    c.channel.ack((await c.take('q')).deliveryTag, false);
    await c.channel.close();

    expect(texts([await watcher.take('q')])).toEqual(['b']);
    expect(await watcher.depth('q')).toBe(0);
  });
});
