import { Outcome } from 'nestjs-warren';
import { afterAll, beforeAll, expect, onTestFinished, test } from 'vitest';
import { type Broker, rawClient, startBroker, until } from '../../support/index.js';
import { errorOf, watchedApp } from '../../support/watched-app.js';

let broker: Broker;
beforeAll(async () => void (broker = await startBroker({ log: () => {}, inMemory: true })));
afterAll(() => broker?.close());

const setWatermark = (fraction: string) => broker.ctl('set_vm_memory_high_watermark', fraction);

test('messages in the work, wait and poison queues survive a restart of the broker, and its death', async () => {
  const { consumers, publisher, seen } = await watchedApp({ url: broker.url, recovery: { maxMs: 200 } });
  const handled: string[] = [];
  await consumers.subscribe({ queue: 'jobs', retry: { delaysMs: [3_600_000] } }, (job: string) => {
    handled.push(job);
    if (job === 'waiting') return Outcome.republish();
    return job === 'parked' ? Outcome.poison() : Outcome.ack();
  });
  await Promise.all([publisher.send('jobs', 'waiting'), publisher.send('jobs', 'parked')]);
  await until(() => seen('republished').length === 1 && seen('poisoned').length === 1);
  await consumers.stop('jobs');
  await publisher.send('jobs', 'ready');

  // In this order: a lone node that is killed moments after a quorum queue was created may forget its contents.
  await broker.stop();
  await broker.start();
  await broker.kill();
  const sentMeanwhile = errorOf(publisher.send('jobs', 'buffered', { timeoutMs: 110_000 }));
  await broker.start();

  expect(await sentMeanwhile).toBeUndefined();
  const raw = await rawClient(broker.url);
  expect((await raw.take('jobs.wait.3600000')).text).toBe('waiting');
  expect((await raw.take('jobs.poison')).text).toBe('parked');
  await consumers.resume('jobs');
  await expect.poll(() => handled).toEqual(expect.arrayContaining(['ready', 'buffered']));
}, 300_000);

test('under a memory alarm publishes fail by their deadline, consumers go on, and closing ends', async () => {
  const [leaving, staying] = [await watchedApp({ url: broker.url }), await watchedApp({ url: broker.url })];
  const { app, admin, consumers, publisher, health, seen } = leaving;
  await admin.declareQueue('backlog');
  await admin.declareQueue('other');
  await Promise.all(Array.from({ length: 200 }, (_, job) => publisher.send('backlog', job)));
  onTestFinished(async () => {
    await setWatermark('0.6');
  });
  await setWatermark('0.000001');

  // The broker blocks a connection, and says so, only when it publishes.
  for (const one of [leaving, staying]) {
    await until(
      async () =>
        (await errorOf(one.publisher.send('other', 0, { timeoutMs: 200 }))) && one.seen('blocked')[0],
    );
  }
  expect(await errorOf(publisher.send('other', 'never', { timeoutMs: 200 }))).toMatchObject({
    code: 'TIMEOUT',
    maybeDelivered: false,
    message: expect.stringMatching(/alarm.*memory/),
  });
  expect(seen('blocked')).toEqual([
    { type: 'blocked', connection: 'default', role: 'publishing', reason: 'low on memory' },
  ]);
  expect(health()).toMatchObject({
    status: 'down',
    connections: { consuming: 'open', publishing: 'blocked' },
  });

  // Ten times the prefetch, so acks must be getting through.
  const handled = new Set<number>();
  await consumers.subscribe('backlog', (job: number) => void handled.add(job));
  await until(() => handled.size === 200);

  const abandoned = errorOf(publisher.send('other', 'never', { timeoutMs: 3_600_000 }));
  const patient = errorOf(staying.publisher.send('other', 'patient', { timeoutMs: 110_000 }));
  await app.close();
  expect(await abandoned).toMatchObject({ code: 'CLOSED', maybeDelivered: false });

  await setWatermark('0.6');
  expect(await patient).toBeUndefined();
  expect(staying.seen('unblocked')).toHaveLength(1);
  expect(staying.health().status).toBe('up');
  const raw = await rawClient(broker.url);
  const arrived = await raw.collect('other');
  await until(() => arrived.some(({ text }) => text === 'patient'));
  expect(arrived.map(({ text }) => text)).not.toContain('never');
  expect(await raw.depth('backlog')).toBe(0);
});
