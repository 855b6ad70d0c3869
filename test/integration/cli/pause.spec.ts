import { Consumer, Consumers, RabbitMonitor } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { statusOf } from '../../../lib/operations/status/ranking.js';
import { bootDashboard } from '../../support/dashboard.js';
import {
  bootApp,
  rawClient,
  sharedBroker,
  type TestApp,
  TestClock,
  testVhost,
  until,
} from '../../support/index.js';
import { recorder } from '../../support/recorder.js';
import { warren } from '../../support/warren.js';

const consumerOf = (app: TestApp) => app.get(RabbitMonitor).status().consumers[0]!;
const worker = () => recorder(Consumer({ queue: 'jobs' }));

test("a pause needs only the queue's own names, shows in status, and outlives a policy that takes its note", async () => {
  const vhost = await testVhost();
  const { url } = await vhost.addUser({ configure: '^jobs', write: '^jobs', read: '^jobs' });
  const raw = await rawClient();
  await raw.declareQueue('jobs');
  expect(await warren(['pause', 'jbos'])).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no queue'),
  });

  const paused = await warren(['pause', 'jobs', '--reason', 'bad data', '--by', 'ada', '--url', url]);
  const again = await warren(['pause', 'jobs', '--by', 'bob', '--url', url]);
  const status = await warren(['status', '--json', '--management-url', sharedBroker().managementUrl!]);

  expect(paused).toMatchObject({ code: 0, stderr: '' });
  expect(again.stdout).toMatch(/by ada at .* \(bad data\)\. It was paused already, so that pause stands/);
  expect(status.json().queues).toMatchObject([{ name: 'jobs', paused: { by: 'ada', reason: 'bad data' } }]);

  await vhost.setPolicy('brief', '\\.warren-pause$', { expires: 1, 'message-ttl': 1 });
  await expect.poll(() => raw.queueExists('jobs.warren-pause')).toBe(false);
  const app = await bootApp({ providers: [worker()], options: { url } });
  expect(consumerOf(app)).toMatchObject({ state: 'paused', pausedEverywhere: {} });

  await app.get(Consumers).resume('jobs', { everywhere: true });
  expect(consumerOf(app).state).toBe('consuming');
  expect((await warren(['resume', 'jobs'])).stdout).toContain('was not paused');
});

test('an account that may not declare the switch consumes, and says that it would ignore a pause', async () => {
  const { url } = await (await testVhost()).addUser({ configure: '^jobs(\\.poison)?$' });

  const app = await bootApp({ providers: [worker()], options: { url } });

  expect(consumerOf(app)).toMatchObject({
    state: 'consuming',
    ignoresPause: expect.stringContaining('ACCESS_REFUSED'),
  });
});

test('a handler that is still running is not taken for a consumer that ignores the pause', async () => {
  const raw = await rawClient();
  let finish: (() => void) | undefined;
  const app = await bootApp();
  await app.get(Consumers).subscribe({ queue: 'jobs' }, () => new Promise<void>((end) => (finish = end)));
  await raw.send('jobs', {});
  await until(() => finish);
  await app.get(Consumers).pause('jobs', { everywhere: true });
  const api = ['--management-url', sharedBroker().managementUrl!];
  const pause = async (...flags: string[]) => {
    const clock = new TestClock();
    const sleep = clock.sleep.bind(clock);
    // The command's wait for the consumers ends after one look.
    clock.sleep = async (ms, ...rest) => (ms === 200 ? clock.block(10_000) : sleep(ms, ...rest));
    return warren(['pause', 'jobs', ...flags], { clock });
  };

  await expect
    .poll(() => pause(...api))
    .toMatchObject({ code: 0, stdout: expect.stringContaining('handlers are still running') });
  await expect
    .poll(async () => (await warren(['status', '--json', ...api])).json().queues, { interval: 500 })
    .toMatchObject([{ consumers: 0, unacked: 1 }]);
  expect(await pause()).toMatchObject({ code: 4, stderr: expect.stringContaining('running handlers') });

  await raw.collect('jobs');
  await expect
    .poll(() => pause(...api), { interval: 500 })
    .toMatchObject({ code: 4, stderr: expect.stringContaining('has 1 consumer. Stop') });
  finish!();
});

test('a deferred queue cannot be paused apart from its work queue', async () => {
  const raw = await rawClient();
  for (const queue of ['jobs', 'jobs.deferred.0']) await raw.declareQueue(queue);

  expect(await warren(['pause', 'jobs.deferred.0'])).toMatchObject({
    code: 2,
    stderr: expect.stringContaining('pause "jobs"'),
  });
});

test.each([
  ['app', 0, 60_000, ['warning paused']],
  ['app', 1, 1000, ['warning paused']],
  ['app', 1, 60_000, ['warning paused', 'warning pause-ignored']],
  ['app', 1, 400_000, ['critical pause-ignored', 'warning paused']],
  ['management', 1, 60_000, ['critical pause-ignored', 'warning paused']],
] as const)(
  '%s status of a paused queue with %i consumers after %i ms finds %j',
  (source, consumers, now, found) => {
    const counts = { consumers, ready: 5, unacked: 0, parked: 0, poisonQueue: null, waitQueues: [] };
    const queue = { name: 'jobs', handlers: [], paused: { at: new Date(0).toISOString() }, ...counts };

    const { findings } = statusOf(source, [{ queue, findings: [] }], [], now);

    expect(findings.map(({ severity, kind }) => `${severity} ${kind}`)).toEqual(found);
  },
);

test("over AMQP, neither the pause nor the dashboard takes a stream's consumers to be none", async () => {
  const { app, api } = await bootDashboard({ queues: [] });
  await app.get(Consumers).subscribe({ queue: 'log', queueOptions: { type: 'stream' } }, () => {});

  const { last } = await api.get('status');
  const { stdout } = await warren(['pause', 'log']);

  expect(last.connections[0].status.value.queues).toMatchObject([{ name: 'log', consumers: null }]);
  expect(stdout).toContain('it is not known whether they have stopped');
});
