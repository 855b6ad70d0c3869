import { expect, test } from 'vitest';
import { onEveryBroker, texts } from '../../support/broker-contract.js';
import { until } from '../../support/until.js';

const DIRECT = 'amq.rabbitmq.reply-to';

onEveryBroker(({ open, connect, cut }) => {
  test('properties and headers arrive as they were written', async () => {
    const c = await open();
    await c.queue('q');
    const plain = {
      text: 'é',
      n: -7,
      half: 0.5,
      yes: true,
      nil: null,
      bytes: Buffer.from([0]),
      list: [1, { a: 'b' }],
    };
    const at = { '!': 'timestamp', value: 5 };
    const properties = {
      contentType: 'text/plain',
      contentEncoding: 'utf-8',
      deliveryMode: 2,
      priority: 3,
      correlationId: 'c',
      replyTo: 'r',
      expiration: '600000',
      messageId: 'm',
      timestamp: 9,
      type: 't',
      appId: 'a',
    };

    const headers = { ...plain, at, long: { '!': 'long', value: 8 }, absent: undefined };
    await c.publish('', 'q', 'body', { ...properties, headers });
    await c.publish('', 'q', '');

    expect(await c.take('q')).toEqual({
      exchange: '',
      routingKey: 'q',
      body: Buffer.from('body'),
      properties: { ...properties, headers: { ...plain, at, long: 8 } },
      deliveryTag: 1,
      redelivered: false,
    });
    expect((await c.take('q')).properties).toEqual({ headers: {} });
    expect(await c.channel.get('q')).toBeUndefined();
  });

  test('an unroutable message is confirmed, and returned first when it is mandatory', async () => {
    const { open: openOwn, log } = await connect();
    const c = await openOwn();

    await c.publish('', 'none', 'dropped');
    const confirmed = c.publish('amq.direct', 'none', 'kept', { messageId: 'm' }, true);
    expect(log).toEqual(['confirmed']);

    expect(await confirmed).toBe(true);
    expect(log).toEqual(['confirmed', 'returned', 'confirmed']);
    expect(c.returned).toMatchObject([
      { exchange: 'amq.direct', routingKey: 'none', properties: { messageId: 'm' } },
    ]);
  });

  test('a written channel reports what it wrote, and a plain one nothing', async () => {
    const { open: openOwn, log } = await connect();
    const [plain, written] = [await openOwn('plain'), await openOwn('written')];
    await plain.queue('q');

    plain.write('', 'q', 'a');
    await expect.poll(() => plain.depth('q')).toBe(1);
    expect(log).toEqual([]);
    expect(await written.publish('', 'q', 'b')).toBe(true);
  });

  test('CC and BCC route a message, and BCC is removed', async () => {
    const c = await open();
    for (const queue of ['a', 'b', 'c']) await c.queue(queue);

    await c.publish('', 'a', 'text', { headers: { CC: ['b'], BCC: ['c'] } });

    for (const queue of ['a', 'b', 'c'])
      expect((await c.take(queue)).properties.headers).toEqual({ CC: ['b'] });
  });

  test('a full queue drops its oldest message, or nacks the new one', async () => {
    const c = await open();
    await c.queue('drops', { 'x-max-length': 2 });
    await c.queue('nacks', { 'x-max-length': 2, 'x-overflow': 'reject-publish' });

    await c.send('drops', 'a', 'b', 'c');
    await c.send('nacks', 'a', 'b');

    expect(await c.publish('', 'nacks', 'c')).toBe(false);
    expect([await c.drain('drops'), await c.drain('nacks')]).toEqual([
      ['b', 'c'],
      ['a', 'b'],
    ]);
  });

  test('after a publish to a missing exchange, nothing more is taken from that channel', async () => {
    const [c, watcher] = [await open(), await open()];
    await c.queue('q');

    c.write('', 'q', 'before');
    c.write('none', '', 'bad');
    c.write('', 'q', 'after');

    await until(() => c.closed.length > 0);
    expect(texts([await watcher.take('q')])).toEqual(['before']);
    expect(await watcher.depth('q')).toBe(0);
  });

  test('a transaction shows nothing before its commit, and closing rolls it back', async () => {
    const [c, watcher] = [await open('plain'), await open()];
    await c.queue('q');
    await c.channel.beginTransaction();

    c.write('', 'q', 'kept');
    c.write('', 'none', 'stray', {}, true);
    expect(await c.depth('q')).toBe(0);
    await c.channel.commit();
    expect(texts(c.returned)).toEqual(['stray']);
    c.write('', 'q', 'undone');
    await c.channel.close();

    expect(await watcher.drain('q')).toEqual(['kept']);
    expect(c.closed).toEqual([]);
  });

  test('a direct reply reaches the channel that asked, and vanishes once that is closed', async () => {
    const [caller, server] = [await open(), await (await connect()).open()];
    await server.queue('q');
    const replies = await caller.consume(DIRECT, { noAck: true });

    await caller.publish('', 'q', 'ask', { replyTo: DIRECT }, true);
    const address = (await server.take('q')).properties.replyTo!;
    await server.publish('', address, 'answer', { correlationId: 'c' });

    expect(address.startsWith(`${DIRECT}.`)).toBe(true);
    expect(await replies.first(1)).toMatchObject([{ properties: { correlationId: 'c' } }]);
    await caller.channel.close();
    expect(await server.publish('', address, 'late')).toBe(true);
    expect(texts(replies.got)).toEqual(['answer']);
  });

  test('a request with no queue is returned, and a reply can carry a direct address of its own', async () => {
    const [caller, server] = [await open(), await (await connect()).open()];
    await server.queue('q');
    const replies = await caller.consume(DIRECT, { noAck: true });
    const backChannel = await server.consume(DIRECT, { noAck: true });

    await caller.publish('', 'none', 'stray', { replyTo: DIRECT }, true);
    await caller.publish('', 'q', 'ask', { replyTo: DIRECT }, true);
    const address = (await server.take('q')).properties.replyTo!;
    for (const text of ['1', '2']) await server.publish('', address, text, { replyTo: DIRECT });
    const answers = await replies.first(2);
    await caller.publish('', answers[0]!.properties.replyTo!, 'stop');

    expect([caller.returned, answers, await backChannel.first(1)].map(texts)).toEqual([
      ['stray'],
      ['1', '2'],
      ['stop'],
    ]);
  });

  test('a lost connection closes its channels first, fails what follows, and gives its messages back', async () => {
    const { open: openOwn, link, log } = await connect();
    const [a, b] = [await openOwn('plain'), await openOwn('plain')];
    await a.queue('q');
    a.write('', 'q', 'held');
    await a.take('q');

    await cut();

    await expect.poll(() => log).toEqual(['closed', 'closed', 'lost CONNECTION_LOST']);
    expect(b.closed).toMatchObject([{ code: 'CONNECTION_LOST' }]);
    await expect(b.depth('q')).rejects.toMatchObject({ code: 'CONNECTION_LOST' });
    await expect(link.openChannel('plain', {})).rejects.toMatchObject({ code: 'CONNECTION_LOST' });
    a.channel.ack(1, false);
    expect(await (await open()).take('q')).toMatchObject({ redelivered: true });
  });
});
