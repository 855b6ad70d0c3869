import { gzipSync } from 'node:zlib';
import { Controller, Injectable } from '@nestjs/common';
import { Transform, Type } from 'class-transformer';
import { IsInt } from 'class-validator';
import { Consumer, defineEvent, EventHandler, Outcome, Publisher, RpcHandler } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient, testVhost, until } from '../../support/index.js';
import { fail, recorder } from '../../support/recorder.js';

// Messages and queues outlive deployments. A change to a literal in this file breaks running systems.

test('queue names, arguments and bindings', async () => {
  const providers = [
    recorder(Consumer({ queue: 'jobs' }), () => Outcome.republish({ delayMs: 60_000 }), 'Jobs'),
    recorder(EventHandler(defineEvent('order.created', { exchange: 'orders' })), undefined, 'Events'),
    recorder(RpcHandler({ queue: 'sum' }), undefined, 'Calls'),
  ];
  await (await bootApp({ providers, options: { serviceName: 'shop' } })).get(Publisher).send('jobs', {});
  const vhost = await testVhost();
  const quorum = { 'x-queue-type': 'quorum', 'x-delivery-limit': 2147483647 };
  const durableQueues = async () =>
    Object.fromEntries((await vhost.queues()).map((queue) => [queue.name, queue.durable && queue.arguments]));
  await expect.poll(durableQueues).toEqual({
    jobs: quorum,
    'jobs.poison': quorum,
    'jobs.wait.60000': {
      ...quorum,
      'x-message-ttl': 60000,
      'x-dead-letter-exchange': '',
      'x-dead-letter-routing-key': 'jobs',
      'x-dead-letter-strategy': 'at-least-once',
      'x-overflow': 'reject-publish',
    },
    'shop.orders.order.created': quorum,
    'shop.orders.order.created.poison': quorum,
    sum: { 'x-queue-type': 'classic' },
  });
  expect((await vhost.bindings()).filter(({ source }) => source !== '')).toMatchObject([
    { source: 'orders', destination: 'shop.orders.order.created', routing_key: 'order.created' },
  ]);
});

test('a published message is its bare body, with a content type, ids and a time in seconds', async () => {
  const [publisher, raw] = [(await bootApp()).get(Publisher), await rawClient()];
  await raw.declareQueue('out');
  const since = Math.floor(Date.now() / 1000);
  for (const [payload, text, contentType] of [
    [{ a: 1 }, '{"a":1}', 'application/json'],
    ['héllo', 'héllo', 'text/plain'],
    [Buffer.from('bytes'), 'bytes', 'application/octet-stream'],
  ]) {
    const { messageId, correlationId } = await publisher.send('out', payload);
    const message = await raw.take('out');
    const { timestamp, headers = {}, ...properties } = message.properties;
    expect([message.text, headers]).toEqual([text, {}]);
    expect(properties).toEqual({ contentType, deliveryMode: 2, messageId, correlationId });
    expect(timestamp).toSatisfy((seconds: number) => seconds >= since && seconds <= Date.now() / 1000);
  }
});

test("a copy keeps the bytes and the user's properties and headers, and gains its history", async () => {
  const raw = await rawClient();
  await raw.declareQueue('jobs.poison');
  const bindings = [{ exchange: 'x', routingKeys: ['a.b'] }];
  const retry = { maxAttempts: 2, delaysMs: [50] };
  const Worker = recorder(Consumer({ queue: 'jobs', bindings, retry, payload: Buffer }), (bytes) => {
    bytes.fill(0);
    fail('no');
  });
  await bootApp({ providers: [Worker] });
  const body = gzipSync(Buffer.from([0, 1, 254, 255]));
  const kept = {
    contentType: 'image/png',
    contentEncoding: 'gzip',
    messageId: 'm',
    correlationId: 'c',
    replyTo: 'r',
    type: 't',
    appId: 'a',
    priority: 2,
    timestamp: 9,
    deliveryMode: 2,
  };
  const own = {
    text: 'é',
    count: 2 ** 53 - 1,
    ratio: 0.25,
    yes: true,
    bytes: Buffer.from([255, 0]),
    list: [1, 'two'],
    table: { deep: { er: -1 } },
    at: { '!': 'timestamp', value: 1_700_000_000 },
    price: { '!': 'decimal', value: { places: 2, digits: 1999 } },
  };
  const dropped = { expiration: '600000', userId: 'guest', CC: ['elsewhere'] };
  await raw.publish('x', 'a.b', body, { ...kept, ...dropped, headers: own });

  const parked = await raw.take('jobs.poison');
  expect(parked.content).toEqual(body);
  expect(parked.properties).toEqual({
    ...kept,
    headers: {
      ...own,
      'X-Republish-Count': 2,
      'X-Original-Exchange': 'x',
      'X-Original-Routing-Key': 'a.b',
      'X-Original-Queue': 'jobs',
      'X-Original-User-Id': 'guest',
      'X-Poison-Reason': 'attempts-exhausted',
      'X-Poison-Error': 'no',
      'X-Poison-Error-Class': 'Error',
      'X-Poison-Handler': 'Worker.handle',
      'X-Poison-Stack': expect.stringMatching(/^at /),
      'X-Poison-Token': expect.stringMatching(/^[\da-f-]{36}$/),
      'X-Discarded-Time': expect.stringMatching(/^\d{4}-\d\d-\d\dT[\d:.]+Z$/),
    },
  });
  expect(Worker.runs[1]!.ctx).toMatchObject({ messageId: 'm', raw: body, headers: own, properties: kept });
});

test('a stored history is read, unless it is nonsense or speaks of another queue', async () => {
  const Worker = recorder(Consumer({ queue: 'jobs' }));
  const [, raw] = [await bootApp({ providers: [Worker] }), await rawClient()];
  const route = { 'X-Original-Exchange': 'x', 'X-Original-Routing-Key': 'k' };
  for (const [queue, count] of [
    ['jobs', 3],
    ['other', 3],
    ['jobs', 'many'],
    ['jobs', -1],
    ['jobs', 1.5],
  ])
    await raw.send(
      'jobs',
      {},
      { headers: { ...route, 'X-Original-Queue': queue, 'X-Republish-Count': count } },
    );
  await expect
    .poll(() => Worker.runs.map(({ ctx }) => `${ctx.attempt} ${ctx.exchange}/${ctx.routingKey}`))
    .toEqual(['4 x/k', '1 /jobs', '1 x/k', '1 x/k', '1 x/k']);
});

class Order {
  @IsInt() id!: number;
  @Type(() => Date) at!: Date;
  @Transform(({ value }) => value.toUpperCase()) code!: string;
}
interface Loose {
  id: number;
}

test("the handler's parameter decides how another client's body is read", async () => {
  const got: Record<string, unknown> = {};
  @Injectable()
  class Readers {
    @Consumer({ queue: 'class' }) order(order: Order) {
      got.class = order;
    }
    @Consumer({ queue: 'bytes' }) bytes(body: Buffer) {
      got.bytes = body;
    }
    @Consumer({ queue: 'text' }) text(body: string) {
      got.text = body;
    }
    @Consumer({ queue: 'forced', contentType: 'application/json' }) forced(body: unknown) {
      got.forced = body;
    }
  }
  @Controller()
  class Front {
    @Consumer({ queue: 'loose' }) loose(body: Loose) {
      got.loose = body;
    }
  }
  const options = { consumers: { queueOptions: { type: 'classic' }, poison: { queue: 'bin' } } } as const;
  const [app, raw] = [
    await bootApp({ providers: [Readers], controllers: [Front], options }),
    await rawClient(),
  ];
  await raw.send('class', { id: 1, at: '2020-01-01T00:00:00Z', code: 'x' }, { contentType: 'text/plain' });
  await raw.send('bytes', Buffer.from([0xff, 0]), { contentType: 'application/json' });
  await raw.send('text', '<a>é</a>', { contentType: 'Application/XML; charset=UTF-8' });
  await raw.send('forced', [1], { contentType: 'application/x-unknown' });
  await raw.send('loose', { id: 'unchecked' });
  await raw.send('class', { id: 'one' });

  expect((await raw.take('bin')).headers['X-Poison-Error']).toContain('id must be an integer');
  await until(() => Object.keys(got).length === 5);
  expect(got).toEqual({
    class: { id: 1, at: new Date('2020-01-01'), code: 'X' },
    bytes: Buffer.from([0xff, 0]),
    text: '<a>é</a>',
    forced: [1],
    loose: { id: 'unchecked' },
  });
  expect(got.class).toBeInstanceOf(Order);
  expect(app.logs.matching(' consumes queue ')).toHaveLength(5);
  expect(
    app.logs.matching('Readers.order consumes queue "class" (concurrency 10, validated as Order)'),
  ).toHaveLength(1);
  expect(app.logs.matching('Front.loose consumes queue "loose" (concurrency 10, unvalidated)')).toHaveLength(
    1,
  );
});
