import { Consumer, type MessageContext, Outcome } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { boot, fail } from '../../support/memory-app.js';
import { recorder } from '../../support/recorder.js';

const bindings = [{ exchange: 'shop', routingKeys: ['job.*'] }];

test.each([
  ['its own queue', '', 'jobs'],
  ['an exchange that leads to its own queue', 'shop', 'job.next'],
])("a message that takes a retried one's headers to %s starts afresh", async (_, exchange, routingKey) => {
  const handle = async (name: string, { attempt, headers }: MessageContext) => {
    if (name === 'first' && attempt < 3) await fail();
    if (name === 'first' && exchange) await publisher.publish(exchange, routingKey, 'second', { headers });
    else if (name === 'first') await publisher.send(routingKey, 'second', { headers });
  };
  const worker = recorder(Consumer({ queue: 'jobs', bindings }), handle);
  const { broker, publisher } = await boot({ providers: [worker] });

  await publisher.publish('shop', 'job.first', 'first', { headers: { tenant: 'a' } });
  await broker.skipDelays();

  const { payload, ctx } = worker.runs.at(-1)!;
  expect(payload).toBe('second');
  expect(ctx).toMatchObject({ attempt: 1, exchange, routingKey });
  expect(ctx.headers).toEqual({ tenant: 'a' });
});

test.each([
  ["another library's count", '', { 'X-Republish-Count': 4 }],
  [
    'our headers, which another client has passed on',
    'shop',
    { 'X-Republish-Count': 4, 'X-Original-Queue': 'jobs' },
  ],
])('%s spends no attempt', async (_, exchange, headers) => {
  const worker = recorder(Consumer({ queue: 'jobs', bindings }), fail);
  const { broker } = await boot({ providers: [worker] });
  const message = { body: Buffer.from('1'), properties: { headers }, mandatory: true };

  broker.testConnection().host.publish({ ...message, exchange, routingKey: exchange ? 'job.a' : 'jobs' });
  await broker.skipDelays();

  expect(worker.runs.map(({ ctx }) => ctx.attempt)).toEqual([1, 2, 3, 4, 5]);
});

test('a parked message that is sent on keeps the headers that say why', async () => {
  const { broker, consumers, publisher } = await boot();
  await consumers.subscribe('jobs', () => Outcome.poison('no'));
  await broker.deliver('jobs', 1);
  const { headers } = broker.queued('jobs.poison')[0]!;
  broker.declare({ queues: [{ name: 'archive' }] });

  await publisher.send('archive', 1, { headers });

  expect(broker.queued('archive')[0]!.headers).toEqual(headers);
});

test('a retry keeps its count when its wait queue sends it back through an earlier republishExchange', async () => {
  const { broker, consumers, publisher } = await boot();
  const table = {
    'x-message-ttl': 1000,
    'x-dead-letter-exchange': 'retries',
    'x-dead-letter-routing-key': 'jobs',
  };
  await consumers.subscribe({ queue: 'jobs', retry: { maxAttempts: 3, delaysMs: [1000] } }, fail);
  broker.declare({
    exchanges: [{ name: 'retries', type: 'direct' }],
    queues: [{ name: 'jobs.wait.1000', arguments: table }],
    bindings: [{ exchange: 'retries', queue: 'jobs', routingKeys: ['jobs'] }],
  });

  await publisher.send('jobs', 1);
  await broker.advance(10_000);

  expect(broker.handled()).toHaveLength(3);
  expect(broker.queued('jobs.poison')).toHaveLength(1);
});
