import { Consumer, Consumers, RabbitMonitor } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { statusOf } from '../../../lib/operations/status/status.js';
import { bootApp, rawClient, sharedBroker, type TestApp, testVhost } from '../../support/index.js';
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
  expect(again.stdout).toMatch(/by ada at .* \(bad data\)\. It was paused already/);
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

test.each([
  [0, 60_000, ['paused']],
  [1, 1000, ['paused']],
  [1, 60_000, ['pause-ignored', 'paused']],
])('status of a paused queue with %i consumers after %i ms finds %j', (consumers, now, kinds) => {
  const counts = { consumers, ready: 5, unacked: 0, parked: 0, poisonQueue: null, waitQueues: [] };
  const queue = { name: 'jobs', handlers: [], paused: { at: new Date(0).toISOString() }, ...counts };

  expect(statusOf('app', [{ queue, findings: [] }], [], now).findings.map(({ kind }) => kind)).toEqual(kinds);
});
