import { once } from 'node:events';
import type { Socket } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import { Consumer } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { privateBroker, rawClient, startProxy, type TcpProxy, until } from '../../support/index.js';
import { drainIds, numbered } from '../../support/parking.js';
import { latch, recorder } from '../../support/recorder.js';
import { watchedApp } from '../../support/watched-app.js';
import { TestClock } from '../../support/test-clock.js';

const recovery = { initialMs: 10, maxMs: 50 };

/** Gives a function that reports a consumer timeout as RabbitMQ 4.3 does: by a `basic.cancel` for each message. */
function timeoutsThrough(proxy: TcpProxy, tag: string) {
  let consumer: { client: Socket; channel: number };
  proxy.tap = (chunk, client) => {
    const at = chunk.indexOf(Buffer.from([0, 60, 0, 20]));
    if (at >= 0 && chunk.includes(tag, at)) consumer = { client, channel: chunk.readUInt16BE(at - 6) };
  };
  return (messages: number) => {
    const method = Buffer.from([0, 60, 0, 30, tag.length, ...Buffer.from(tag), 1]);
    const frame = Buffer.from([1, 0, consumer.channel, 0, 0, 0, method.length, ...method, 0xce]);
    consumer.client.write(Buffer.concat(Array.from({ length: messages }, () => frame)));
  };
}

test('a consumer timeout that comes as a cancel aborts that consumer alone, which attaches again', async () => {
  const proxy = await startProxy();
  const timeOut = timeoutsThrough(proxy, 'slow-tag');
  const { app, consumers, publisher, seen, whenUp } = await watchedApp({ url: proxy.url, recovery });
  const finish = latch();
  const runs: { id: string; redelivered: boolean; signal: AbortSignal }[] = [];
  const handle = (id: string, { redelivered, signal }: { redelivered: boolean; signal: AbortSignal }) => {
    runs.push({ id, redelivered, signal });
    return finish.opened;
  };
  await consumers.subscribe('other', handle);
  await publisher.send('other', 'bystander');
  await until(() => runs.length === 1);
  await consumers.subscribe({ queue: 'jobs', concurrency: 2, consumerTag: 'slow-tag' }, handle);
  for (const id of ['a', 'b', 'c']) await publisher.send('jobs', id);
  const raw = await rawClient();
  await until(async () => runs.length === 3 && (await raw.depth('jobs')) === 0);

  timeOut(2);
  await until(() => runs.length === 5);

  expect(runs.map(({ signal }) => signal.aborted)).toEqual([false, true, true, false, false]);
  finish.open();
  await until(() => runs.length === 6);
  expect(runs.slice(3).map(({ redelivered }) => redelivered)).toEqual([true, true, true]);
  expect(app.logs.matching('consumer timeout')).toHaveLength(1);
  expect(seen('disconnected')).toEqual([]);
  await whenUp();
});

test("a message that always outlasts the broker's consumer timeout is parked, and its neighbours are handled", async () => {
  const { url } = await privateBroker({
    advancedConfig: '[{rabbit, [{consumer_timeout, 600}, {channel_tick_interval, 100}]}].',
  });
  const { consumers, publisher } = await watchedApp({ url, recovery });
  const runs: string[] = [];
  await consumers.subscribe({ queue: 'jobs', concurrency: 1 }, (id: string, { signal }) => {
    runs.push(id);
    return id === 'slow' ? once(signal, 'abort') : undefined;
  });

  for (const id of ['slow', 'a', 'b']) await publisher.send('jobs', id);

  const parked = await (await rawClient(url)).take('jobs.poison', 60_000);
  expect([parked.text, parked.headers['X-Poison-Reason']]).toEqual(['slow', 'crash-loop']);
  expect(parked.headers['X-Poison-Error']).toContain('consumer timeout');
  expect(runs.filter((id) => id === 'slow').length).toBeLessThanOrEqual(8);
  expect(runs).toEqual(expect.arrayContaining(['a', 'b']));
}, 180_000);

test('a message that blocks the event loop past the heartbeat is parked, from a classic queue and beside its duplicate', async () => {
  const proxy = await startProxy();
  const raw = await rawClient();
  await raw.declareQueue('jobs');
  for (const _ of [1, 2]) await raw.send('jobs', 1, { persistent: true });
  const clock = new TestClock();
  const { consumers, seen } = await watchedApp({ url: proxy.url, recovery, clock });
  let runs = 0;
  await consumers.subscribe('jobs', async () => {
    runs++;
    // The proxy shares this event loop, and has to pass on the earlier acks first.
    await sleep(200);
    clock.block(1600);
    // The broker does this after two missed heartbeats.
    proxy.cut();
  });

  await until(() => seen('poisoned').length > 0, 60_000);
  expect(seen('poisoned')[0]).toMatchObject({
    reason: 'crash-loop',
    error: expect.stringContaining('event loop'),
  });
  expect(runs).toBeLessThanOrEqual(12);
}, 120_000);

test("a worker that dies right after each boot or subscribe loses nothing to an existing queue's delivery limit", async () => {
  const raw = await rawClient();
  const ids = numbered(40);
  await raw.declareQueue('jobs', { arguments: { 'x-queue-type': 'quorum', 'x-delivery-limit': 20 } });
  await Promise.all(ids.map((id) => raw.send('jobs', { id }, { messageId: id, persistent: true })));
  // Nineteen earlier lives, which are quicker to act out than to boot.
  for (let life = 0; life < 19; life++) {
    const channel = await raw.connection.createChannel();
    let count = 0;
    await new Promise<void>((all) => void channel.consume('jobs', () => ++count === ids.length && all()));
    await channel.close();
  }

  for (let life = 0; life < 6; life++) {
    const proxy = await startProxy();
    const Worker = recorder(Consumer({ queue: 'jobs' }), (_, { signal }) => once(signal, 'abort'));
    const subscribes = life < 3;
    const options = { url: proxy.url, shutdownTimeoutMs: 0 };
    const { app, consumers } = await watchedApp(options, subscribes ? [] : [Worker]);
    if (subscribes) await consumers.subscribe('jobs', (_, { signal }) => once(signal, 'abort'));
    proxy.refuse();
    await app.close();
    await until(async () => (await raw.consumerCount('jobs')) === 0);
  }

  const left = new Set<string>();
  await until(async () => {
    for (const queue of ['jobs', 'jobs.poison']) for (const id of await drainIds(raw, queue)) left.add(id);
    return left.size === ids.length;
  }).catch(() => {});
  expect([...left].sort()).toEqual(ids.toSorted());
});
