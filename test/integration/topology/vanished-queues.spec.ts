import { Outcome, type RabbitNotice } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { management, rawClient, testVhost, until } from '../../support/index.js';
import { proxiedApp } from '../../support/watched-app.js';
import { TestClock } from '../../support/test-clock.js';

async function boot() {
  const clock = new TestClock();
  const watched = await proxiedApp({ recovery: { initialMs: 5 }, clock });
  const activity: RabbitNotice[] = [];
  watched.monitor.notices$.subscribe((item) => activity.push(item));
  await watched.consumers.subscribe(
    { queue: 'jobs', retry: { maxAttempts: 2, delaysMs: [600_000] } },
    (job: string) => {
      if (job === 'park') return Outcome.poison('bad');
      throw new Error('failed');
    },
  );
  const failOnce = async (job: 'park' | 'retry') => {
    const copies = () => watched.seen(job === 'park' ? 'poisoned' : 'republished').length;
    const before = copies();
    await watched.publisher.send('jobs', job);
    await until(() => copies() > before);
  };
  const vanished = () =>
    activity.flatMap((item) => (item.type === 'queue-vanished' ? `${item.kind} ${item.queue}` : [])).sort();
  return { ...watched, clock, failOnce, vanished, raw: await rawClient() };
}

test('wait and poison queues that are deleted with messages are reported, although the app is idle', async () => {
  const { failOnce, vanished, app, clock, raw } = await boot();
  await failOnce('park');
  await failOnce('retry');

  for (const queue of ['jobs.poison', 'jobs.wait.600000']) await raw.deleteQueue(queue);

  await clock.hurry(
    3,
    until(() => vanished().length === 2),
  );
  expect(vanished()).toEqual(['poison jobs.poison', 'wait jobs.wait.600000']);
  expect(app.logs.lines('error').filter((line) => /has vanished/.test(line))).toHaveLength(2);
});

test('the loss is reported when the next copy, or a reconnect, creates the queue again', async () => {
  const { failOnce, vanished, raw, reconnect } = await boot();
  await failOnce('retry');
  await failOnce('park');

  await raw.deleteQueue('jobs.wait.600000');
  await failOnce('retry');
  expect(vanished()).toEqual(['wait jobs.wait.600000']);

  await raw.deleteQueue('jobs.poison');
  await reconnect();
  expect(vanished()).toEqual(['poison jobs.poison', 'wait jobs.wait.600000']);
});

test('a queue that the app deleted itself, or never used, is not reported', async () => {
  const { failOnce, vanished, raw, admin } = await boot();
  await raw.deleteQueue('jobs.poison');
  await failOnce('park');

  await admin.deleteQueue('jobs.poison');
  await failOnce('park');

  expect(vanished()).toEqual([]);
});

test("the guide's pattern spares wait and poison queues", async () => {
  const { failOnce } = await boot();
  await failOnce('retry');
  const vhost = await testVhost();

  await vhost.setPolicy('tidy', '^(?!.*\\.(wait\\.\\d+|poison)$)', { 'max-length': 1000 });

  const policyOf = async (queue: string) => (await management('GET', `queues/${vhost.path}/${queue}`)).policy;
  await until(async () => (await policyOf('jobs')) === 'tidy');
  expect([await policyOf('jobs.poison'), await policyOf('jobs.wait.600000')].filter(Boolean)).toEqual([]);
});
