import {
  Consumer,
  type ConsumerOptions,
  RabbitError,
  RabbitMonitor,
  type RabbitModuleOptions,
} from 'nestjs-warren';
import { expect, onTestFinished, test } from 'vitest';
import { rawClient, stopTime, testBroker, watchedApp } from '../../support/in-memory.js';
import { errorOf, recorder } from '../../support/recorder.js';
import { upkeepRig } from '../../support/upkeep.js';

const EVERYWHERE = { everywhere: true } as const;

async function instance(options: Partial<ConsumerOptions> = {}, module: RabbitModuleOptions = {}) {
  const Worker = recorder(Consumer({ queue: 'jobs', ...options }));
  const booted = await watchedApp(module, { providers: [Worker] });
  return { ...booted, Worker, status: () => booted.app.get(RabbitMonitor).status().consumers[0]! };
}

test('a pause stops every instance and one that starts later, and says who, when and why', async () => {
  const [a, b] = [await instance(), await instance()];

  await a.consumers.pause('Worker.handle', { everywhere: true, reason: 'bad data', by: 'ada' });
  const late = await instance();
  await testBroker().deliver('jobs', 1);

  const pause = { by: 'ada', reason: 'bad data', at: expect.stringMatching(/^\d{4}-.*Z$/) };
  for (const one of [a, b, late])
    expect(one.status()).toMatchObject({ state: 'paused', pausedEverywhere: pause });
  expect(b.notices).toContainEqual({ type: 'queue-paused', queue: 'jobs', connection: 'default', ...pause });
  expect(b.app.get(RabbitMonitor).status().status).toBe('up');
  expect(await b.consumers.pull('jobs')).toBeUndefined();
  expect(testBroker().queued('jobs')).toHaveLength(1);

  await late.consumers.resume('jobs', EVERYWHERE);
  await testBroker().idle();

  for (const one of [a, b, late])
    expect(one.status()).toEqual({ queue: 'jobs', handlers: ['Worker.handle'], state: 'consuming' });
  expect(testBroker().handled('jobs')).toHaveLength(1);
  expect(await (await rawClient()).queueExists('jobs.warren-pause')).toBe(false);
});

test("a consumer runs only while it is under neither the stored pause nor its instance's own", async () => {
  const [a, b] = [await instance(), await instance({ autoStart: false })];
  await a.consumers.pause('jobs', EVERYWHERE);

  await a.consumers.resume('jobs');
  expect(a.status().state).toBe('paused');
  expect(a.app.logs.matching('resume it with everywhere: true')).toHaveLength(1);

  await a.consumers.resume('jobs', EVERYWHERE);
  expect([a.status().state, b.status().state]).toEqual(['consuming', 'paused']);
});

test('of two pauses at once the first stands, and one resume ends it', async () => {
  const [a, b] = [await instance(), await instance()];

  await Promise.all([
    a.consumers.pause('jobs', { everywhere: true, by: 'ada' }),
    b.consumers.pause('jobs', { everywhere: true, by: 'bob' }),
  ]);

  expect([a, b].map((one) => one.status().pausedEverywhere?.by)).toEqual(['ada', 'ada']);
  await b.consumers.resume('jobs', EVERYWHERE);
  expect(a.status().state).toBe('consuming');
});

test('a pause fails during an outage, and one from before it still holds afterwards', async () => {
  const a = await instance();
  await a.consumers.pause('jobs', EVERYWHERE);
  await testBroker().disconnect();

  expect(await errorOf(a.consumers.resume('jobs', EVERYWHERE))).toMatchObject({ code: 'UNREACHABLE' });
  await testBroker().reconnect();

  expect(await testBroker().deliver('jobs', 1)).toEqual([]);
});

test('an instance on its own polls, and a standby does not take over from one that has paused', async () => {
  // Without the kit's shortcut, the instances learn of a pause as they do on RabbitMQ.
  Object.assign(testBroker().environment, { pausePeers: undefined });
  const options = { orderBy: () => 'key' };
  const [active, standby] = [await instance(options), await instance(options)];
  const pass = stopTime();
  onTestFinished(() => expect(standby.Worker.runs).toEqual([]));
  expect(standby.status().state).toBe('standby');

  await active.consumers.pause('jobs', EVERYWHERE);
  await (await rawClient()).send('jobs', 1);
  await pass(3000);
  expect(standby.status().state).toBe('paused');

  await standby.consumers.pause('jobs');
  await standby.consumers.resume('jobs', EVERYWHERE);
  await pass(3000);
  expect(active.Worker.payloads()).toEqual([1]);
});

test("{ queue } names a queue's consumer, even if a handler of another queue has that name", async () => {
  const a = await instance();
  await a.consumers.subscribe({ queue: 'other', name: 'jobs' }, () => {});

  await a.consumers.pause({ queue: 'jobs' }, EVERYWHERE);

  const { consumers } = a.app.get(RabbitMonitor).status();
  expect(consumers.map(({ state }) => state)).toEqual(['paused', 'consuming']);
});

test.each<[RabbitModuleOptions, string]>([
  [{ declare: 'check' }, 'the exchange "jobs.warren-pause" is missing'],
  [{ declare: 'off' }, "declare is 'off'"],
  [{ storedPause: false }, 'storedPause is false'],
])('with %j nothing is created, and a pause that would not hold is refused', async (module, why) => {
  testBroker().declare({ queues: [{ name: 'jobs' }, { name: 'jobs.poison' }] });
  const a = await instance({}, module);

  expect(a.status()).toMatchObject({ state: 'consuming', ignoresPause: expect.stringContaining(why) });
  await expect(a.consumers.pause('jobs', EVERYWHERE)).rejects.toThrow(why);
  expect(testBroker().testConnection().host.exchanges.has('jobs.warren-pause')).toBe(false);
});

test("declare: 'check' follows a switch that exists, and storedPause: true creates one", async () => {
  testBroker().declare({ queues: [{ name: 'jobs' }, { name: 'jobs.poison' }] });
  const a = await instance({}, { declare: 'off', storedPause: true });
  const b = await instance({}, { declare: 'check' });

  await a.consumers.pause('jobs', EVERYWHERE);

  expect([a.status().state, b.status().state]).toEqual(['paused', 'paused']);
});

test('bad options, and a queue that a pause would delete, are refused', async () => {
  const { consumers } = await instance({ queueOptions: { type: 'classic', autoDelete: true } });

  await expect(consumers.pause('jobs', EVERYWHERE)).rejects.toThrow('auto-delete');
  await expect(consumers.pause('jobs', { reason: 'why' })).rejects.toThrow('add everywhere: true');
  await expect(consumers.pause('jobs', { everywhere: true, reason: 'x'.repeat(501) })).rejects.toThrow('500');
  await expect(consumers.resume('jobs', { everyWhere: true } as object)).rejects.toThrow('everyWhere');
});

test('at rest, an instance makes one read for each queue every three seconds, and opens no channel', async () => {
  const { boot, advance, calls } = upkeepRig();
  const app = await boot();
  for (const queue of ['a', 'b']) await app.consumers.subscribe(queue, () => {});
  await advance(33_000);
  calls.length = 0;

  await advance(6000);

  const reads = calls.filter(({ method }) => /Exchange|close/.test(method));
  expect(reads.map(({ subject }) => subject?.name)).toEqual(
    ['a', 'b', 'a', 'b'].map((queue) => `${queue}.warren-pause`),
  );
});

test('a queue whose switch cannot be read for now does not keep the poll from the others', async () => {
  const { boot, advance, intercept, take } = upkeepRig();
  const app = await boot();
  for (const queue of ['a', 'b']) await app.consumers.subscribe(queue, () => {});
  intercept((_, subject, call) =>
    subject?.name === 'a.warren-pause' ? Promise.reject(new RabbitError('TIMEOUT', 'no answer')) : call(),
  );
  take('declareExchange');

  await advance(3500);

  expect(take('declareExchange').map(({ subject }) => subject.name)).toContain('b.warren-pause');
});
