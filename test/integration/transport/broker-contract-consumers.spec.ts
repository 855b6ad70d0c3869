import { expect, test } from 'vitest';
import { onEveryBroker, QUORUM, texts, TYPES } from '../../support/broker-contract.js';

const SINGLE = { 'x-single-active-consumer': true };
const LOCK = { exclusive: true, durable: false };
const LOCKED = { code: 'PRECONDITION_FAILED', message: expect.stringContaining('RESOURCE_LOCKED') };

onEveryBroker(({ open, connect, cut, isBefore }) => {
  test.each(TYPES)(
    'a prefetch binds each later consumer of a %s queue by itself, and no get',
    async (_, table) => {
      const c = await open();
      await c.queue('q', table);
      await c.channel.prefetch(1);
      const one = await c.consume('q');
      await c.channel.prefetch(2);
      const two = await c.consume('q');

      await c.send('q', 'a', 'b', 'c', 'd', 'e');

      await Promise.all([one.first(1), two.first(2)]);
      expect(texts([await c.take('q')])).toEqual(['d']);
      expect([one.got.length, two.got.length, await c.depth('q')]).toEqual([1, 2, 1]);
    },
  );

  test.each(TYPES)('a consumer of a %s queue that does not ack gives nothing back', async (_, table) => {
    const [c, watcher] = [await open(), await open()];
    await c.queue('q', table);
    await c.send('q', 'a', 'b', 'c');
    await c.channel.prefetch(1);

    await (await c.consume('q', { noAck: true })).first(3);
    await c.channel.close();

    await expect
      .poll(() => watcher.channel.checkQueue('q'))
      .toMatchObject({ consumerCount: 0, messageCount: 0 });
  });

  test.each(TYPES)(
    'a cancelled consumer of a %s queue keeps what it holds, and on a quorum queue is counted meanwhile',
    async (type, table) => {
      const c = await open();
      await c.queue('q', table);
      await c.send('q', 'a', 'b');
      const { tag, got, first } = await c.consume('q');
      await first(2);

      for (const each of [tag, tag, 'unknown']) await c.channel.cancel(each);
      await c.send('q', 'c');

      expect(await c.channel.checkQueue('q')).toMatchObject({
        consumerCount: type === 'quorum' ? 1 : 0,
        messageCount: 1,
      });
      c.channel.ack(1, false);
      c.channel.reject(2, true);
      await expect.poll(() => c.channel.checkQueue('q')).toMatchObject({ consumerCount: 0, messageCount: 2 });
      expect(texts(got)).toEqual(['a', 'b']);
      expect((await c.drain('q')).sort()).toEqual(['b', 'c']);
    },
  );

  test.each(TYPES)(
    'a %s queue counts a full consumer; only a quorum queue counts a get, and only a classic one a standby',
    async (type, table) => {
      const [a, b, watcher] = [await open(), await open(), await open()];
      await a.queue('q', table);
      await a.queue('single', { ...table, ...SINGLE });
      await a.send('q', '1', '2');
      await watcher.take('q');
      await a.channel.prefetch(1);
      const consumers = async () => [
        (await watcher.channel.checkQueue('q')).consumerCount,
        (await watcher.channel.checkQueue('single')).consumerCount,
      ];

      for (const c of [a, b]) for (const queue of ['q', 'single']) await c.consume(queue);

      expect(await consumers()).toEqual(type === 'quorum' ? [3, 1] : [2, 2]);
      watcher.channel.ack(1, false);
      await a.channel.close();
      await expect.poll(consumers).toEqual([1, 1]);
    },
  );

  test.each(TYPES)(
    'a full single active consumer of a %s queue keeps its turn, and a cancel hands over at once',
    async (type, table) => {
      const [c, second, third] = [await open(), await open(), await open()];
      await c.queue('q', { ...table, ...SINGLE });
      await c.channel.prefetch(1);
      const [active, next, last] = [
        await c.consume('q'),
        await second.consume('q'),
        await third.consume('q'),
      ];
      await c.send('q', 'a', 'b');
      await active.first(1);
      expect(await c.depth('q')).toBe(1);

      await c.channel.cancel(active.tag);

      // Before 4.0 a classic queue leaves its backlog waiting until something else stirs it, such as a requeue.
      const isStuck = type === 'classic' && (await isBefore('4.0'));
      if (isStuck) {
        expect(await c.depth('q')).toBe(1);
        c.channel.reject(1, true);
      }
      expect(texts(await next.first(1))).toEqual([isStuck ? 'a' : 'b']);
      expect(last.got).toEqual([]);
    },
  );

  test.each(TYPES)(
    'a higher priority displaces a single active consumer only on a quorum queue from 4.0 (%s)',
    async (type, table) => {
      const [c, other] = [await open(), await open()];
      await c.queue('q', { ...table, ...SINGLE });
      const low = await c.consume('q');
      await c.send('q', 'a');
      await low.first(1);
      const high = await other.consume('q', { arguments: { 'x-priority': 5 } });

      await c.send('q', 'b');

      if (type === 'classic' || (await isBefore('4.0')))
        return expect(texts(await low.first(2))).toEqual(['a', 'b']);
      expect(await c.depth('q')).toBe(1);
      c.channel.ack(1, false);
      expect(texts(await high.first(1))).toEqual(['b']);
    },
  );

  test('a quorum queue with a single active consumer refuses a get, and a classic one an exclusive consumer', async () => {
    const c = await open();
    await c.queue('quorum', { ...QUORUM, ...SINGLE });
    await c.queue('classic', SINGLE);

    await expect((await open()).channel.get('quorum')).rejects.toMatchObject(LOCKED);
    await expect((await open()).consume('classic', { exclusive: true })).rejects.toMatchObject({
      code: 'ACCESS_REFUSED',
    });
    expect(await c.channel.get('classic')).toBeUndefined();
  });

  test('an exclusive consumer needs a classic queue to itself, and a quorum queue ignores the wish', async () => {
    const c = await open();
    await Promise.all([c.queue('classic'), c.queue('quorum', QUORUM)]);
    const { tag } = await c.consume('classic');
    await c.consume('quorum', { exclusive: true });

    await expect((await open()).consume('classic', { exclusive: true })).rejects.toMatchObject({
      code: 'ACCESS_REFUSED',
    });
    await c.channel.cancel(tag);
    for (const queue of ['classic', 'quorum']) await (await open()).consume(queue, { exclusive: true });

    expect(await c.channel.checkQueue('quorum')).toMatchObject({ consumerCount: 2 });
  });

  test('an exclusive queue is a lock: others can only publish to it, until its connection is lost', async () => {
    const owner = await connect();
    const first = await owner.open();
    await first.queue('lock', {}, LOCK);
    await first.channel.close();

    await expect((await open()).queue('lock', {}, LOCK)).rejects.toMatchObject(LOCKED);
    await expect((await open()).consume('lock')).rejects.toMatchObject(LOCKED);
    await expect((await open()).bind('amq.fanout', 'lock')).rejects.toMatchObject(LOCKED);
    await expect((await open()).channel.deleteQueue('lock', {})).rejects.toMatchObject(LOCKED);
    await (await open()).send('lock', 'a');
    expect(await (await owner.open()).queue('lock', {}, LOCK)).toMatchObject({ messageCount: 1 });

    await cut();

    const heir = await connect();
    await expect
      .poll(async () => (await heir.open()).queue('lock', {}, LOCK))
      .toMatchObject({ messageCount: 0 });
  });

  test('an auto-delete queue stays until it has had a consumer, and goes with a closed channel', async () => {
    const [c, watcher] = [await open(), await open()];
    await c.queue('q', {}, { autoDelete: true });
    await c.send('q', 'a', 'b');
    await c.take('q');
    await c.channel.close();
    await expect.poll(() => watcher.depth('q')).toBe(2);

    await watcher.consume('q');
    await expect((await open()).channel.deleteQueue('q', { ifUnused: true })).rejects.toThrow('in use');
    await watcher.channel.close();

    await expect.poll(async () => (await open()).depth('q').catch((error) => error.code)).toBe('NOT_FOUND');
  });
});
