import { expect, test } from 'vitest';
import { rawClient, testVhost, until } from '../../support/index.js';
import { fail } from '../../support/recorder.js';
import { watchedApp } from '../../support/watched-app.js';

const fitting = { 'x-message-ttl': 100, 'x-dead-letter-exchange': '', 'x-dead-letter-routing-key': 'jobs' };

test('a retry into a wait queue that has no TTL is not silent', async () => {
  await (await rawClient()).declareQueue('jobs.wait.100');
  const { app, consumers, publisher, seen } = await watchedApp();
  await consumers.subscribe({ queue: 'jobs', retry: { delaysMs: [100] } }, () => fail());

  await Promise.all([publisher.send('jobs', 1), publisher.send('jobs', 2)]);

  await until(() => seen('republished').length === 2);
  expect(app.logs.matching('"jobs.wait.100" has no x-message-ttl, where 100 is expected')).toHaveLength(1);
});

test('a delayed send names a wait queue that leads to another exchange', async () => {
  const raw = await rawClient();
  await raw.declareQueue('jobs');
  await raw.declareQueue('jobs.wait.100', { arguments: { ...fitting, 'x-dead-letter-exchange': 'old' } });
  const { app, publisher } = await watchedApp({ declare: 'check' });

  await publisher.send('jobs', 1, { delayMs: 100 });

  expect(app.logs.lines('warn')).toEqual([expect.stringContaining('x-dead-letter-exchange "old"')]);
});

test.each([
  ['may', '.*'],
  ['may not', '^$'],
])(
  'a classic wait queue that works needs no warning, when the account %s configure it',
  async (_, configure) => {
    const raw = await rawClient();
    await raw.declareQueue('jobs');
    await raw.declareQueue('jobs.wait.100', { arguments: fitting });
    const { url } = await (await testVhost()).addUser({ configure });
    const { app, publisher, notices } = await watchedApp({ url });

    await publisher.send('jobs', 1, { delayMs: 100 });

    expect((await raw.take('jobs')).json()).toBe(1);
    expect(app.logs.lines('warn', 'error')).toEqual([]);
    expect(notices).toEqual([]);
  },
);
