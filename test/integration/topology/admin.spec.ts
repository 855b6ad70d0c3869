import { Consumers, Publisher, RabbitAdmin, RabbitMonitor } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { rawClient, testVhost, until } from '../../support/index.js';
import { bootWithOutages } from '../../support/outage.js';

async function boot() {
  const { app, outage, proxy } = await bootWithOutages();
  const notices: string[] = [];
  app.get(RabbitMonitor).notices$.subscribe(({ type }) => notices.push(type));
  const [admin, publisher, consumers] = [app.get(RabbitAdmin), app.get(Publisher), app.get(Consumers)];
  return { outage, proxy, admin, publisher, consumers, notices, raw: await rawClient() };
}

const unmet = { code: 'PRECONDITION_FAILED' };

test.each(['quorum', 'classic'] as const)(
  'a %s queue is declared, counted, purged, and deleted only when its conditions hold',
  async (type) => {
    const { admin, publisher, consumers, notices } = await boot();
    expect(await admin.declareQueue('jobs', { type })).toEqual({
      name: 'jobs',
      messageCount: 0,
      consumerCount: 0,
    });
    for (const job of [1, 2]) await publisher.send('jobs', job);

    await expect.poll(() => admin.checkQueue('jobs')).toMatchObject({ messageCount: 2 });
    await expect(admin.deleteQueue('jobs', { ifEmpty: true })).rejects.toMatchObject(unmet);
    expect(await admin.purgeQueue('jobs')).toBe(2);
    const handle = await consumers.subscribe('jobs', () => {});
    await expect.poll(() => admin.checkQueue('jobs')).toMatchObject({ messageCount: 0, consumerCount: 1 });
    await expect(admin.deleteQueue('jobs', { ifUnused: true })).rejects.toMatchObject(unmet);
    await handle.close();
    await expect.poll(() => admin.checkQueue('jobs')).toMatchObject({ consumerCount: 0 });

    expect(await admin.deleteQueue('jobs', { ifUnused: true, ifEmpty: true })).toBe(0);
    expect(await admin.checkQueue('jobs')).toBeUndefined();
    expect(await admin.deleteQueue('jobs', { ifEmpty: true })).toBe(0);
    expect(notices).not.toContain('disconnected');
  },
);

test('a stream queue with messages is not deleted as empty', async () => {
  const { admin, publisher } = await boot();
  await admin.declareQueue('log', {
    type: 'stream',
    arguments: { 'x-max-age': '7D', 'x-max-length-bytes': 2 ** 32 },
  });
  await publisher.send('log', 1);

  await expect(admin.deleteQueue('log', { ifEmpty: true })).rejects.toMatchObject(unmet);
  await admin.deleteQueue('log');
  expect(await admin.checkQueue('log')).toBeUndefined();
});

test('exchanges of every type route through their bindings, exchange to exchange too', async () => {
  const { admin, publisher, raw } = await boot();
  await admin.declareQueue('all', { type: 'classic' });
  await admin.declareExchange('front', { type: 'fanout' });
  const types = ['direct', 'topic', 'fanout', 'headers'] as const;
  const options = { headers: { kind: 'a' } };
  for (const type of types) {
    await admin.declareExchange(type, { type });
    const match = type === 'headers' ? { arguments: options.headers } : { routingKey: 'a' };
    const binding = { exchange: type, queue: 'all', ...match };
    const link = { exchange: 'front', toExchange: type };
    await Promise.all([admin.bind(binding), admin.bind(link)]);
    await publisher.publish('front', 'a', type, options);
    await expect(admin.deleteExchange(type, { ifUnused: true })).rejects.toMatchObject(unmet);

    await admin.unbind(link);
    await expect(publisher.publish('front', 'a', 1, options)).rejects.toMatchObject({ code: 'UNROUTABLE' });
    await admin.unbind(binding);
    expect(await admin.checkExchange(type)).toBe(true);
    await admin.deleteExchange(type, { ifUnused: true });
    expect(await admin.checkExchange(type)).toBe(false);
  }

  expect((await raw.takeMany('all', 4)).map(({ text }) => text)).toEqual(types);
});

test('what was declared comes back after a reconnect, and what was deleted or unbound does not', async () => {
  const { admin, raw, outage } = await boot();
  for (const name of ['kept', 'deleted']) {
    await admin.declareQueue(name, { type: 'classic' });
    await admin.declareExchange(name);
    await admin.bind({ exchange: 'kept', queue: name, routingKeys: ['a', 'b'] });
  }
  await admin.bind({ exchange: 'deleted', toExchange: 'kept' });
  await admin.unbind({ exchange: 'kept', queue: 'kept', routingKey: 'b' });
  await admin.deleteQueue('deleted');
  await admin.deleteExchange('deleted');

  await outage(async () => {
    await raw.deleteQueue('kept');
    await (await raw.channel()).deleteExchange('kept');
  });

  const bindings = (await (await testVhost()).bindings()).filter(({ source }) => source !== '');
  expect(bindings).toMatchObject([{ source: 'kept', destination: 'kept', routing_key: 'a' }]);
  expect([await raw.queueExists('deleted'), await admin.checkExchange('deleted')]).toEqual([false, false]);
});

test('a temporary queue keeps its bindings and its consumer under a new name after a reconnect', async () => {
  const { admin, publisher, consumers, raw, outage } = await boot();
  const queue = await admin.declareTemporaryQueue();
  const firstName = queue.name;
  await admin.bind({ exchange: 'amq.topic', queue: firstName, routingKey: '#' });
  await publisher.send(firstName, 0);
  await expect(admin.deleteQueue(firstName, { ifEmpty: true })).rejects.toMatchObject(unmet);
  expect(await admin.purgeQueue(firstName)).toBe(1);
  const seen: number[] = [];
  await consumers.subscribe(firstName, (n: number) => void seen.push(n));

  await outage();
  await publisher.publish('amq.topic', 'any', 1);
  await publisher.send(firstName, 2);

  await expect.poll(() => seen).toEqual([1, 2]);
  expect(queue.name).not.toBe(firstName);
  await expect.poll(() => raw.queueExists(firstName)).toBe(false);
});

test('a failing operation closes no other channel, and leaves no connection behind', async () => {
  const { admin, publisher, consumers, notices, proxy } = await boot();
  const seen: number[] = [];
  await consumers.subscribe('jobs', (job: number) => void seen.push(job));
  await admin.declareQueue('log', { type: 'stream' });
  notices.length = 0;

  const results = await Promise.allSettled([
    admin.declareQueue('jobs', { type: 'classic' }),
    admin.declareExchange('odd', { type: 'x-no-such-plugin' }),
    admin.purgeQueue('missing'),
    admin.purgeQueue('log'),
    admin.bind({ exchange: 'missing', queue: 'jobs' }),
    admin.deleteExchange('amq.topic'),
    admin.declareQueue(''),
    admin.checkQueue('jobs'),
  ]);
  await publisher.send('jobs', 1);

  expect(results.map((result) => (result.status === 'rejected' ? result.reason.code : 'ok'))).toEqual([
    'TOPOLOGY_CONFLICT',
    'TOPOLOGY_CONFLICT',
    'NOT_FOUND',
    'PRECONDITION_FAILED',
    'TOPOLOGY_CONFLICT',
    'ACCESS_REFUSED',
    'CONFIG',
    'ok',
  ]);
  await expect.poll(() => seen).toEqual([1]);
  expect(notices).toEqual([]);
  await expect.poll(() => proxy.openSockets).toBe(2);
});

test('withChannel lends a channel for recover, multiple acks and auto-ack, and closes it', async () => {
  const { admin, publisher, raw, outage, notices } = await boot();
  await admin.declareQueue('jobs', { type: 'classic' });
  for (const job of [1, 2, 3, 4]) await publisher.send('jobs', job);
  await outage();
  notices.length = 0;

  const redelivered = await admin.withChannel(async (channel) => {
    await channel.get('jobs');
    await channel.recover();
    const again = await until(() => channel.get('jobs'));
    channel.ack(await until(() => channel.get('jobs')), true);
    await channel.get('jobs', { noAck: true });
    await channel.get('jobs');
    return again.fields.redelivered;
  });

  expect(redelivered).toBe(true);
  expect((await raw.take('jobs')).text).toBe('4');
  await expect(admin.withChannel((channel) => channel.checkQueue('missing'))).rejects.toThrow(/NOT_FOUND/);
  await publisher.send('jobs', 5);
  expect(notices).toEqual([]);
});
