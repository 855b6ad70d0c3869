import { expect, test } from 'vitest';
import { Clock } from '../../../lib/primitives/clock.js';
import { AppStatus } from '../../../lib/operations/status/app-status.js';
import { ManagementApi } from '../../../lib/operations/status/management-api.js';
import { ManagementStatus } from '../../../lib/operations/status/management-status.js';
import type { RabbitHost } from '../../../lib/nest/rabbit-host.js';
import { RABBIT_HOST } from '../../../lib/nest/tokens.js';
import { bootModule, lastRelease, rawClient, sharedBroker, testVhost, until } from '../../support/index.js';
import { fail } from '../../support/recorder.js';
import { watchedApp } from '../../support/watched-app.js';

const jobs = { queue: 'jobs', retry: { delaysMs: [20, 100] } };
const IDS = Array.from({ length: 60 }, (_, id) => id);

test('two instances park nothing through an outage, which another process sees in the status', async () => {
  const [raw, vhost] = [await rawClient(), await testVhost()];
  const instances = [await watchedApp(), await watchedApp()];
  const handled = new Set<number>();
  let [isDown, lastAttempts] = [true, 0];
  // The delays are so short that messages which trickled in would spend their attempts before ten had failed.
  await instances[0]!.admin.declareQueue('jobs');
  for (const id of IDS) await raw.send('jobs', id);
  for (const { consumers } of instances)
    await consumers.subscribe(jobs, (id: number, { attempt }) => {
      if (attempt === 5) lastAttempts++;
      return isDown ? fail() : void handled.add(id);
    });
  const address = {
    url: sharedBroker().managementUrl!,
    vhost: vhost.name,
    username: 'guest',
    password: 'guest',
  };
  const status = new ManagementStatus(new ManagementApi(address, new Clock()));

  await until(() => lastAttempts > 3 * IDS.length);
  const failing = { kind: 'failing', queue: 'jobs', problem: expect.stringContaining('in 2 instances') };
  await expect
    .poll(async () => (await status.read()).findings)
    .toContainEqual(expect.objectContaining(failing));
  const host = instances[0]!.app.get<RabbitHost>(RABBIT_HOST).runtimes.get('default')!;
  expect((await new AppStatus(host).read()).findings).toMatchObject([failing]);
  expect((await status.read()).queues.map(({ name }) => name)).toEqual(['jobs']);
  isDown = false;

  await until(() => handled.size === IDS.length);
  expect(await raw.depth('jobs.poison')).toBe(0);
  await expect
    .poll(async () => (await vhost.queues()).map(({ name }) => name))
    .not.toContain('jobs.warren-failing');
});

test('the last release reads a copy of this one, and passes the time of the first failure on', async () => {
  const raw = await rawClient();
  const { consumers } = await watchedApp();
  const first = await consumers.subscribe(
    { queue: 'jobs', retry: { forMs: 60_000, delaysMs: [60_000] } },
    () => fail(),
  );
  await raw.send('jobs', 1);
  const { headers } = await raw.take('jobs.wait.60000');
  await first.close();
  const old = await lastRelease();
  const app = await bootModule({ imports: [old.RabbitModule.forRoot({ url: (await testVhost()).url })] });
  await app.get(old.Consumers).subscribe({ queue: 'jobs', retry: { delaysMs: [60_000] } }, () => fail());

  await raw.send('jobs', 1, { headers });

  expect((await raw.take('jobs.wait.60000')).headers).toMatchObject({
    'X-Republish-Count': 2,
    'X-First-Failure-Time': new Date(headers['X-First-Failure-Time'] as string).toISOString(),
  });
});
