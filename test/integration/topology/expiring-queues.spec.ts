import { Consumers, Outcome, Publisher, RabbitMonitor } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootModule, lastRelease, rawClient, testVhost, until } from '../../support/index.js';
import { proxiedApp, watchedApp } from '../../support/watched-app.js';
import { repeatedAfterStall } from '../../support/stalls.js';

const QUORUM = { arguments: { 'x-queue-type': 'quorum' } };
const JOBS = { queue: 'jobs', concurrency: 1, retry: { maxAttempts: 2, delaysMs: [3_600_000] } };
const fail = (job: string) =>
  job.startsWith('park') ? Outcome.poison('bad') : Promise.reject(new Error('no'));

test(
  'an expires policy takes no queue that is paused, waiting or holds what an earlier release parked',
  repeatedAfterStall(1000),
  async () => {
    const raw = await rawClient();
    const vhost = await testVhost();
    const released = await lastRelease();
    const earlier = await bootModule({ imports: [released.RabbitModule.forRoot({ url: vhost.url })] });
    await earlier
      .get<Consumers>(released.Consumers)
      .subscribe(JOBS, (job: string) =>
        job.startsWith('park') ? released.Outcome.poison('bad') : fail(job),
      );
    for (const job of ['park 1', 'park 2', 'retry'])
      await earlier.get<Publisher>(released.Publisher).send('jobs', job);
    await until(async () => (await raw.depth('jobs.wait.3600000').catch(() => 0)) === 1);
    await earlier.close();

    const [first, second] = [await proxiedApp({ recovery: { initialMs: 5 } }), await watchedApp()];
    for (const { consumers } of [first, second]) {
      await consumers.subscribe(JOBS, fail);
      await consumers.pause('jobs');
    }
    await first.consumers.subscribe({ queue: 'never started', autoStart: false }, fail);
    await first.admin.declareQueue('never started');
    for (const job of ['a', 'b', 'c']) await first.publisher.send('jobs', job);
    await raw.declareQueue('mails', QUORUM);
    await raw.collect('mails');
    await first.publisher.send('mails', 'later', { delayMs: 3_600_000 });
    await first.reconnect();

    await vhost.setPolicy('tidy', '.*', { expires: 5000, 'delivery-limit': 1 });
    // These are the youngest, so each other queue has been unused for longer when they have expired.
    const controls = ['control 1', 'control 2'];
    for (const control of controls) await raw.declareQueue(control, QUORUM);
    for (const control of controls) await until(async () => !(await raw.queueExists(control)));

    expect(await raw.queueExists('never started')).toBe(true);
    const left = [
      ...(await raw.takeMany('jobs', 3)),
      ...(await raw.takeMany('jobs.poison', 2)),
      await raw.take('jobs.wait.3600000'),
      await raw.take('mails.wait.3600000'),
    ];
    expect(left.map((message) => message.text)).toEqual([
      'a',
      'b',
      'c',
      'park 1',
      'park 2',
      'retry',
      'later',
    ]);
    expect(left.filter(({ fields, headers }) => fields.redelivered || headers['x-delivery-count'])).toEqual(
      [],
    );
    expect(first.app.logs.lines('warn').filter((line) => line.includes('kept alive'))).toEqual([]);

    await first.app.close();
    await until(() => first.proxy.openSockets === 0);
  },
);

test('an auto-delete queue that nobody has consumed survives, and a refused renewal is one warning', async () => {
  const raw = await rawClient();
  await raw.declareQueue('fragile', { autoDelete: true });
  await raw.send('fragile', 'job');
  const { url } = await (await testVhost()).addUser({ read: '^(fragile|jobs)$' });
  const { app, consumers, publisher } = await watchedApp({ url });
  await consumers.subscribe({ queue: 'fragile', autoStart: false }, fail);
  await consumers.subscribe(JOBS, fail);
  await consumers.pause('jobs');
  await raw.send('jobs.poison', 'parked by someone else');
  await publisher.send('jobs', 'waits');

  const warnings = () => app.logs.lines('warn').filter((line) => line.includes('cannot be kept alive'));
  await until(() => warnings().length > 0);
  expect(warnings()).toEqual([expect.stringContaining('"jobs.poison"')]);
  expect(app.get(RabbitMonitor).status().connections.consuming).toBe('open');
  expect((await raw.take('fragile')).text).toBe('job');
});
