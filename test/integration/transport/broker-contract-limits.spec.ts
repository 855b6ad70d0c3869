import { expect, test } from 'vitest';
import type { IncomingMessage } from '../../../lib/messages/message.js';
import { onEveryBroker, QUORUM, texts, TO_DEAD, TYPES } from '../../support/broker-contract.js';

const REJECTS = { 'x-overflow': 'reject-publish' };
const deaths = ({ properties }: IncomingMessage) => properties.headers?.['x-death'];

onEveryBroker(({ open, isBefore, limitByPolicy }) => {
  test.each(TYPES)(
    'a full %s queue dead-letters its oldest message, and does not count what is held',
    async (_, table) => {
      const c = await open();
      await Promise.all([c.queue('q', { ...table, ...TO_DEAD, 'x-max-length': 2 }), c.queue('dead')]);
      await c.send('q', 'held');
      await c.take('q');

      await c.send('q', 'a', 'b', 'c');

      const dead = await c.take('dead');
      expect([texts([dead]), deaths(dead)]).toMatchObject([['a'], [{ reason: 'maxlen' }]]);
      expect(await c.drain('q')).toEqual(['b', 'c']);
    },
  );

  test.each([
    ['classic', {}],
    ['quorum', { ...QUORUM, 'x-delivery-limit': 9 }],
  ])('a message that is requeued to a full %s queue is its oldest, and is dropped', async (_, table) => {
    const c = await open();
    await Promise.all([c.queue('q', { ...table, ...TO_DEAD, 'x-max-length': 1 }), c.queue('dead')]);
    await c.send('q', 'a');
    await c.take('q');
    await c.send('q', 'b');

    c.channel.reject(1, true);

    expect(texts([await c.take('dead')])).toEqual(['a']);
    expect(await c.drain('q')).toEqual(['b']);
  });

  test.each([
    ['classic', {}, 2],
    ['quorum', QUORUM, 3],
  ])(
    'a %s queue that rejects at a length of 2 takes its fill, and more once it has drained',
    async (_, table, capacity) => {
      const c = await open();
      await c.queue('q', { ...table, ...REJECTS, 'x-max-length': 2 });

      let accepted = 0;
      // A quorum queue tells its publishers afterwards that it is full, which the round trip of `depth` waits for.
      while (accepted < 9 && (await c.publish('', 'q', 'a'))) accepted = await c.depth('q');

      expect(accepted).toBe(capacity);
      expect(await c.drain('q')).toHaveLength(capacity);
      await expect.poll(() => c.publish('', 'q', 'b')).toBe(true);
    },
  );

  test.each(TYPES)(
    'a policy limits a %s queue as arguments do, and no declaration conflicts with it',
    async (type, table) => {
      await limitByPolicy(2);
      const c = await open();
      await c.queue('q', table);

      for (let sent = 0; sent < 9 && (await c.publish('', 'q', 'a')); sent++) await c.depth('q');

      expect(await c.queue('q', table)).toMatchObject({ messageCount: type === 'quorum' ? 3 : 2 });
    },
  );

  test('a quorum queue that has been full refuses until it is down to four fifths', async () => {
    const c = await open();
    await c.queue('q', { ...QUORUM, ...REJECTS, 'x-max-length': 10 });
    while (await c.publish('', 'q', 'a')) await c.depth('q');

    while ((await c.depth('q')) > 9) await c.take('q');
    expect(await c.publish('', 'q', 'b')).toBe(false);
    await c.take('q');

    await expect.poll(() => c.publish('', 'q', 'c')).toBe(true);
  });

  test('a queue that rejects publishes still takes back what was held', async () => {
    const c = await open();
    await c.queue('q', { ...REJECTS, 'x-max-length': 1 });
    await c.send('q', 'a');
    await c.take('q');
    await c.send('q', 'b');

    c.channel.reject(1, true);

    expect(await c.drain('q')).toEqual(['a', 'b']);
  });

  test('a message that one queue nacks still reaches the others, and is not returned', async () => {
    const c = await open();
    await Promise.all([c.queue('full', { ...REJECTS, 'x-max-length': 1 }), c.queue('free')]);
    for (const queue of ['full', 'free']) await c.bind('amq.fanout', queue);
    await c.send('full', 'a');

    expect(await c.publish('amq.fanout', '', 'b', {}, true)).toBe(false);

    expect(texts([await c.take('free')])).toEqual(['b']);
    expect(c.returned).toEqual([]);
  });

  test('a commit that a full queue refuses fails, and the other queues keep their part', async () => {
    const [c, watcher] = [await open('plain'), await open()];
    await Promise.all([c.queue('full', { ...REJECTS, 'x-max-length': 1 }), c.queue('free')]);
    await watcher.send('full', 'a');
    await c.channel.beginTransaction();

    for (const queue of ['free', 'full']) c.write('', queue, 'b');

    await expect(c.channel.commit()).rejects.toThrow('partial tx completion');
    expect(texts([await watcher.take('free')])).toEqual(['b']);
  });

  test.each(TYPES)(
    "a message leaves a %s queue at the earlier of its own expiry and the queue's TTL",
    async (_, table) => {
      const c = await open();
      await c.queue('dead');
      await c.queue('short', { ...table, ...TO_DEAD, 'x-message-ttl': 2 });
      await c.queue('long', { ...table, ...TO_DEAD, 'x-message-ttl': 600_000 });

      await c.publish('', 'short', 'a', { expiration: '600000' });
      expect(deaths(await c.take('dead'))).toMatchObject([{ queue: 'short', reason: 'expired' }]);
      await c.publish('', 'long', 'b', { expiration: '2' });
      expect(deaths(await c.take('dead'))).toMatchObject([{ queue: 'long', reason: 'expired' }]);
    },
  );

  test('a TTL of 0 lets only a free consumer have a message, which expires when it comes back', async () => {
    const c = await open();
    await Promise.all([c.queue('q', { ...TO_DEAD, 'x-message-ttl': 0 }), c.queue('dead')]);
    await c.channel.prefetch(1);
    const { first, tag } = await c.consume('q');

    await c.send('q', 'a', 'b');

    expect(texts([...(await first(1)), await c.take('dead')])).toEqual(['a', 'b']);
    await c.channel.cancel(tag);
    c.channel.reject(1, true);
    expect(texts([await c.take('dead')])).toEqual(['a']);
  });

  test.each(TYPES)(
    'a dead letter of a %s queue keeps its key, and its history counts each round',
    async (type, table) => {
      const c = await open();
      await c.queue('q', { ...table, 'x-dead-letter-exchange': 'amq.direct' });
      await c.queue('wait', { 'x-dead-letter-exchange': '', 'x-message-ttl': 1 });
      await c.bind('amq.direct', 'wait', 'q');
      await c.send('q', 'a');

      for (const _ of [1, 2]) c.channel.reject((await c.take('q')).deliveryTag, false);

      const back = await c.take('q');
      // From 4.0, a message that was rejected from a quorum queue enters the next one as redelivered.
      const isCounted = type === 'quorum' && !(await isBefore('4.0'));
      expect(back).toMatchObject({ routingKey: 'q', redelivered: isCounted });
      expect(back.properties.headers?.['x-delivery-count'] ?? 0).toBe(isCounted ? 2 : 0);
      expect(deaths(back)).toMatchObject([
        { queue: 'wait', reason: 'expired', count: 2 },
        { queue: 'q', reason: 'rejected', count: 2 },
      ]);
    },
  );

  test('a dead letter is dropped where it would go round with no rejection, or where a queue is full', async () => {
    const c = await open();
    await c.queue('q', { 'x-dead-letter-exchange': 'amq.fanout', 'x-max-length': 1 });
    await Promise.all([c.queue('full', { ...REJECTS, 'x-max-length': 1 }), c.queue('witness')]);
    for (const queue of ['q', 'full', 'witness']) await c.bind('amq.fanout', queue);
    await c.send('full', 'first');

    await c.send('q', 'a', 'b');

    expect(texts([await c.take('witness')])).toEqual(['a']);
    expect([await c.drain('q'), await c.drain('full')]).toEqual([['b'], ['first']]);
  });

  test('a dead letter whose exchange is missing is lost, and no channel hears of it', async () => {
    const c = await open();
    await Promise.all([c.queue('q', { 'x-dead-letter-exchange': 'x' }), c.queue('dead')]);
    await c.send('q', 'lost', 'kept');

    c.channel.reject((await c.take('q')).deliveryTag, false);
    const kept = await c.take('q');
    await c.exchange('x', 'fanout');
    await c.bind('x', 'dead');
    c.channel.reject(kept.deliveryTag, false);

    expect(texts([await c.take('dead')])).toEqual(['kept']);
  });
});
