import { expect, test } from 'vitest';
import { onEveryBroker, QUORUM, texts, TO_DEAD } from '../../support/broker-contract.js';

const COUNTED = { ...QUORUM, 'x-delivery-limit': 2 };

onEveryBroker(({ open }) => {
  test('a consumer holds no more than its prefetch, and one ack can cover several', async () => {
    const c = await open();
    await c.queue('q');
    await c.send('q', 'a', 'b', 'c', 'd', 'e');
    await c.channel.prefetch(2);

    const { got, first } = await c.consume('q');
    await first(2);
    expect(await c.channel.checkQueue('q')).toMatchObject({ messageCount: 3, consumerCount: 1 });
    c.channel.ack(2, true);
    await first(4);

    expect(await c.depth('q')).toBe(1);
    expect(got.map(({ deliveryTag }) => deliveryTag)).toEqual([1, 2, 3, 4]);
    expect(texts(got)).toEqual(['a', 'b', 'c', 'd']);
  });

  test.each([
    ['classic', {}, undefined],
    ['quorum', COUNTED, 1],
  ])('a closed channel gives a %s queue its unsettled messages back, in order', async (_, table, count) => {
    const [c, next] = [await open(), await open()];
    await c.queue('q', table);
    await c.send('q', 'a', 'b', 'c', 'd');
    await c.channel.prefetch(3);
    const { tag, first } = await c.consume('q');
    await first(3);
    await c.channel.cancel(tag);

    c.channel.ack(2, false);
    await c.channel.close();

    await expect.poll(() => next.depth('q')).toBe(3);
    const again = await (await next.consume('q')).first(3);
    expect(texts(again)).toEqual(['a', 'c', 'd']);
    expect(again.map(({ redelivered }) => redelivered)).toEqual([true, true, false]);
    expect(again[0]!.properties.headers?.['x-delivery-count']).toBe(count);
  });

  test('consumers take turns, and one of lower priority gets only what the others have no room for', async () => {
    const c = await open();
    await c.queue('q');
    await c.channel.prefetch(2);
    const spare = await c.consume('q', { arguments: { 'x-priority': -1 } });
    const [a, b] = [await c.consume('q'), await c.consume('q')];

    await c.send('q', '1', '2', '3', '4', '5');

    expect(texts(await spare.first(1))).toEqual(['5']);
    expect([texts(a.got), texts(b.got)]).toEqual([
      ['1', '3'],
      ['2', '4'],
    ]);
  });

  test.each([
    ['classic', {}],
    ['quorum', QUORUM],
  ])('the single active consumer of a %s queue gets all, until it leaves', async (_, table) => {
    const [c, standby] = [await open(), await open()];
    await c.queue('q', { ...table, 'x-single-active-consumer': true });
    const [active, waiting] = [await c.consume('q'), await standby.consume('q')];

    await c.send('q', 'a', 'b');
    await active.first(2);
    expect(waiting.got).toEqual([]);
    c.channel.ack(1, false);
    await c.channel.close();

    expect(texts(await waiting.first(1))).toEqual(['b']);
  });

  test('an exclusive consumer keeps others off a classic queue', async () => {
    const c = await open();
    await c.queue('q');
    await c.consume('q', { exclusive: true });

    await expect((await open()).consume('q')).rejects.toMatchObject({ code: 'ACCESS_REFUSED' });
  });

  test('a priority queue gives the highest first, up to its maximum', async () => {
    const c = await open();
    await c.queue('q', { 'x-max-priority': 3 });

    for (const priority of [undefined, 3, 1, 9]) await c.publish('', 'q', String(priority), { priority });

    expect(await c.drain('q')).toEqual(['3', '9', '1', 'undefined']);
  });

  test('a rejected message is dead-lettered with its history, and without its expiration', async () => {
    const c = await open();
    await Promise.all([c.queue('q', TO_DEAD), c.queue('dead')]);
    await c.bind('amq.direct', 'q', 'k');
    await c.publish('amq.direct', 'k', 'a', { expiration: '600000', headers: { 'X-Mine': 1 } });

    c.channel.reject((await c.take('q')).deliveryTag, false);

    const dead = await c.take('dead');
    expect(dead).toMatchObject({ exchange: '', routingKey: 'dead', redelivered: false });
    expect(dead.properties.expiration).toBeUndefined();
    expect(dead.properties.headers).toMatchObject({
      'X-Mine': 1,
      'x-first-death-queue': 'q',
      'x-first-death-reason': 'rejected',
      'x-death': [
        {
          queue: 'q',
          reason: 'rejected',
          count: 1,
          exchange: 'amq.direct',
          'routing-keys': ['k'],
          'original-expiration': '600000',
        },
      ],
    });
  });

  test('a quorum queue counts returns, and dead-letters past its limit', async () => {
    const c = await open();
    await Promise.all([c.queue('q', { ...COUNTED, ...TO_DEAD }), c.queue('dead')]);
    await c.send('q', 'a');
    const { got, first } = await c.consume('q');

    for (const tag of [1, 2, 3]) {
      await first(tag);
      c.channel.reject(tag, true);
    }

    expect((await c.take('dead')).properties.headers).toMatchObject({
      'x-first-death-reason': 'delivery_limit',
    });
    expect(got.map(({ properties }) => properties.headers?.['x-delivery-count'] ?? 0)).toEqual([0, 1, 2]);
  });

  test('a wait queue passes its messages on in order, no sooner than its TTL', async () => {
    const c = await open();
    const safe = { 'x-dead-letter-strategy': 'at-least-once', 'x-overflow': 'reject-publish' };
    await Promise.all([
      c.queue('wait', { ...QUORUM, ...TO_DEAD, ...safe, 'x-message-ttl': 300 }),
      c.queue('dead'),
    ]);
    const { first } = await c.consume('dead');
    const sentAt = performance.now();

    await c.send('wait', 'a', 'b');

    const passed = await first(2);
    expect(performance.now() - sentAt).toBeGreaterThan(295);
    expect(texts(passed)).toEqual(['a', 'b']);
    expect(passed[0]!.properties.headers).toMatchObject({
      'x-death': [{ queue: 'wait', reason: 'expired' }],
    });
  });

  test('a message expires only at the head of its queue', async () => {
    const c = await open();
    await Promise.all([c.queue('q', TO_DEAD), c.queue('timer', TO_DEAD), c.queue('dead')]);
    await c.send('q', 'patient');
    await c.publish('', 'q', 'behind', { expiration: '10' });
    await c.publish('', 'timer', 'later', { expiration: '100' });

    expect(texts([await c.take('dead')])).toEqual(['later']);
    expect(await c.drain('q')).toEqual(['patient']);
    expect(texts([await c.take('dead')])).toEqual(['behind']);
  });

  test('a stream keeps its messages, and each consumer starts where it asks', async () => {
    const c = await open();
    await c.queue('log', { 'x-queue-type': 'stream' });
    await c.send('log', 'a', 'b', 'c');
    await c.channel.prefetch(10);
    const from = (offset: unknown) => c.consume('log', { arguments: { 'x-stream-offset': offset } });
    const cases: [unknown, string][] = [
      ['first', 'abcd'],
      ['last', 'cd'],
      ['next', 'd'],
      [{ '!': 'long', value: 1 }, 'bcd'],
      [{ '!': 'timestamp', value: 1 }, 'abcd'],
    ];
    const readers = await Promise.all(cases.map(([offset]) => from(offset)));

    await c.send('log', 'd');

    await expect
      .poll(() => readers.map(({ got }) => texts(got).join('')))
      .toEqual(cases.map(([, seen]) => seen));
    expect(readers[0]!.got.map(({ properties }) => properties.headers?.['x-stream-offset'])).toEqual([
      0, 1, 2, 3,
    ]);
  });
});
