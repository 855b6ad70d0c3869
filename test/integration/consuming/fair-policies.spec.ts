import { Consumers } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, rawClient, testVhost, until } from '../../support/index.js';

test("a policy's length limit refuses a deferred job, and its TTL sends one to the work queue's dead letters", async () => {
  const [vhost, raw, app] = [await testVhost(), await rawClient(), await bootApp()];
  await vhost.setPolicy('short', 'deferred\\.0$', { 'max-length': 1 });
  await vhost.setPolicy('brief', 'deferred\\.1$', { 'message-ttl': 1 });
  await raw.declareExchange('dead', 'direct');
  await raw.declareQueue('dead');
  await raw.bind('dead', 'dead', 'jobs');
  const consumers = app.get(Consumers);
  const queueOptions = { arguments: { 'x-dead-letter-exchange': 'dead' } };
  await consumers.subscribe({ queue: 'jobs', name: 'jobs', queueOptions, fairBy: () => 'key' }, () => {});
  await until(() => raw.consumerCount('jobs.deferred.7'));
  await consumers.pause('jobs');

  await raw.send('jobs.deferred.1', 'expired');
  const isRefused = () =>
    raw.send('jobs.deferred.0', 'surplus').then(
      () => false,
      () => true,
    );
  await until(isRefused);

  expect((await raw.take('dead')).text).toBe('expired');
  expect(await raw.depth('dead')).toBe(0);
});
