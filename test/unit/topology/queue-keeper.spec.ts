import { Outcome, type RabbitNotice, RabbitError, type RabbitModuleOptions } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { upkeepRig } from '../../support/upkeep.js';

const MINUTE_MS = 60_000;

async function withJobs(options?: RabbitModuleOptions) {
  const rig = upkeepRig();
  const app = await rig.boot(options);
  const subscribe = (to = app) =>
    to.consumers.subscribe(
      { queue: 'jobs', circuitBreaker: { failures: 1, cooldownMs: 10 * MINUTE_MS } },
      (job) => (job === 'park' ? Outcome.poison('bad') : Promise.reject(new Error('down'))),
    );
  await subscribe();
  const renewed = () => [...new Set(rig.take('renewQueue').map(({ subject }) => subject))];
  return { ...rig, app, subscribe, renewed };
}

test('only a queue that needs it is renewed, and only while it does', async () => {
  const { app, advance, renewed } = await withJobs();
  await advance(MINUTE_MS);
  expect(renewed()).toEqual([]);

  await app.consumers.pause('jobs');
  await advance(1000);
  expect(renewed()).toEqual(['jobs']);

  await app.consumers.resume('jobs');
  await app.publisher.send('jobs', 'park');
  await advance(1000);
  expect(renewed()).toEqual(['jobs.poison']);

  await app.admin.purgeQueue('jobs.poison');
  await advance(MINUTE_MS);
  expect(renewed()).toEqual([]);

  await app.publisher.send('jobs', 'opens the breaker');
  await advance(2000);
  expect(renewed()).toContain('jobs');
});

test('a queue that has a consumer is never renewed, so the other instances see no stranger', async () => {
  const { app, boot, advance, subscribe, renewed } = await withJobs();
  const other = await boot();
  await subscribe(other);
  await app.consumers.pause('jobs');
  await advance(MINUTE_MS);
  expect(renewed()).toEqual([]);

  await other.close();
  await advance(16_000);
  expect(renewed()).toEqual(['jobs']);
});

test('renewals come every second at first, and every 15 seconds in the end', async () => {
  const { app, advance, take } = await withJobs();
  await app.publisher.send('jobs', 'park');
  await advance(20 * MINUTE_MS);

  const times = take('renewQueue').map(({ at }) => at);
  const gaps = times.slice(1).map((at, index) => at - times[index]!);
  expect([gaps[1], gaps.at(-1), Math.max(...gaps)]).toEqual([1000, 15_000, 15_000]);
});

test('what an instance parked is kept alive by the one that outlives it', async () => {
  const { app, boot, advance, subscribe, renewed } = await withJobs();
  await advance(MINUTE_MS);
  await app.consumers.pause('jobs');
  const other = await boot();
  await subscribe(other);
  await other.publisher.send('jobs', 'park');
  await advance(250);
  await other.close();
  await app.consumers.resume('jobs');
  renewed();

  await advance(16_000);
  expect(renewed()).toEqual(['jobs.poison']);
});

test('a paused queue that disappears with its messages is reported once', async () => {
  const { app, advance, host } = await withJobs();
  const activity: RabbitNotice[] = [];
  app.monitor.notices$.subscribe((item) => item.type === 'queue-vanished' && activity.push(item));
  await app.consumers.pause('jobs');
  await app.publisher.send('jobs', 'waits');
  await advance(2000);

  host.deleteQueue('jobs', {}, {});
  await advance(MINUTE_MS);

  expect(activity).toMatchObject([{ queue: 'jobs', kind: 'work' }]);
});

test('keepQueuesAlive: false renews nothing', async () => {
  const { app, advance, renewed } = await withJobs({ keepQueuesAlive: false });
  await app.publisher.send('jobs', 'park');
  await advance(250);
  await app.consumers.pause('jobs');
  await advance(MINUTE_MS);

  expect(renewed()).toEqual([]);
});

test('a long wait queue that another instance creates later is found and kept alive', async () => {
  const { app, boot, advance, renewed } = await withJobs();
  await app.consumers.subscribe({ queue: 'mails', retry: { delaysMs: [60 * MINUTE_MS] } }, () => {});
  await advance(1000);
  const other = await boot();
  await other.publisher.send('mails', 1, { delayMs: 60 * MINUTE_MS });
  await other.close();
  renewed();

  await advance(5 * MINUTE_MS + 1000);
  expect(renewed()).toEqual(['mails.wait.3600000']);
});

test.each([
  ['classic', { type: 'classic' }],
  ['auto-delete', { autoDelete: true }],
] as const)(
  'an existing %s queue gets no consumer, which it does not need or would not survive',
  async (_, options) => {
    const { app, boot, advance, renewed } = await withJobs();
    const owner = await boot();
    for (const queue of ['mails', 'dead']) await owner.admin.declareQueue(queue, options);
    await app.consumers.subscribe({ queue: 'mails', poison: { queue: 'dead' } }, () => Outcome.poison('bad'));
    await app.publisher.send('mails', 1);
    await advance(2000);

    await app.consumers.pause('mails');
    await owner.admin.declareQueue('mails', options);
    await advance(MINUTE_MS);

    expect(await owner.admin.checkQueue('dead')).toMatchObject({ messageCount: 1 });
    expect(renewed()).toEqual([]);
  },
);

test('the lock of an ordered queue is looked at while it is held, since it has no consumer', async () => {
  const { app, advance, take } = await withJobs();
  const looks = () => take('checkQueue').filter(({ subject }) => subject === 'ledger.order-lock');
  await app.consumers.subscribe({ queue: 'ledger', orderBy: () => 'key' }, () => {});
  await advance(MINUTE_MS);
  expect(looks()).toHaveLength(4);

  await app.consumers.pause('ledger');
  await advance(MINUTE_MS);
  expect(looks()).toEqual([]);
});

test("the replay queue of a stream's paused consumer is renewed", async () => {
  const { app, advance, renewed } = await withJobs();
  await app.consumers.subscribe({ queue: 'log', name: 'Reader', offset: 'first' }, () => {});
  await advance(1000);

  await app.consumers.pause('log');
  await advance(2000);

  expect(renewed()).toEqual(['log.replay.Reader']);
});

test('a refused renewal is soon tried again, and ever more rarely while the refusals last', async () => {
  const { app, advance, intercept, renewed } = await withJobs();
  let [tries, refusals] = [0, 1];
  intercept((method, _, call) =>
    method === 'renewQueue' && ++tries <= refusals
      ? Promise.reject(new RabbitError('PRECONDITION_FAILED', 'The broker answered amqp:internal-error'))
      : call(),
  );
  await app.publisher.send('jobs', 'park');
  await advance(10_000);
  expect(renewed()).toEqual(['jobs.poison']);

  [tries, refusals] = [0, Infinity];
  await advance(20 * MINUTE_MS);
  expect(tries).toBeLessThan(12);
});

test('deferred queues are renewed while their consumer is away, also after fairBy is removed', async () => {
  const { boot, advance, take } = upkeepRig();
  for (const fairBy of [() => 'key', undefined]) {
    const app = await boot();
    await app.consumers.subscribe({ queue: 'jobs', fairBy }, () => {});
    await advance(4000);
    take('renewQueue');

    await app.consumers.pause('jobs');
    await advance(2000);

    expect(new Set(take('renewQueue').map(({ subject }) => subject)).size).toBe(9);
    await app.close();
  }
});

test.each(['assert', 'off'] as const)(
  "with declare: '%s', an app that never had fairBy asks for no missing deferred queue, which the broker would log",
  async (declare) => {
    const { boot, advance, calls } = upkeepRig();
    await (await boot()).consumers.pull('jobs');
    const app = await boot({ declare });
    await app.consumers.subscribe({ queue: 'jobs' }, () => {});

    await advance(4000);

    expect(calls.filter(({ subject }) => String(subject).includes('.deferred.'))).toEqual([]);
    expect(calls.filter(({ method }) => method === 'deleteExchange')).toHaveLength(declare === 'off' ? 1 : 2);
  },
);
