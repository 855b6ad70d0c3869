import { Consumers, RabbitMonitor } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { type RabbitHost } from '../../../lib/nest/rabbit-host.js';
import { RABBIT_HOST } from '../../../lib/nest/tokens.js';
import { AppStatus } from '../../../lib/operations/status/app-status.js';
import { ManagementApi } from '../../../lib/operations/status/management-api.js';
import { ManagementStatus } from '../../../lib/operations/status/management-status.js';
import { Clock } from '../../../lib/primitives/clock.js';
import {
  sharedBroker,
  bootApp,
  bootModule,
  lastRelease,
  rawClient,
  testVhost,
  until,
} from '../../support/index.js';

interface Job {
  id: number;
  key: string;
}

const options = { queue: 'jobs', name: 'jobs', fairBy: (job: Job) => job.key, concurrency: 2 };

test('a backlog moves aside beside an instance of the last release, and all of it is handled', async () => {
  const raw = await rawClient();
  const handled = new Set<number>();
  let open!: () => void;
  const gate = new Promise<void>((resolve) => (open = resolve));
  const handle = ({ id }: Job) => gate.then(() => void handled.add(id));
  const app = await bootApp();
  await app.get(Consumers).subscribe({ ...options, timeoutMs: 0 }, handle);
  const release = await lastRelease();
  const old = await bootModule({ imports: [release.RabbitModule.forRoot({ url: (await testVhost()).url })] });
  await old.get(release.Consumers).subscribe({ queue: 'jobs', concurrency: 2, timeoutMs: 0 }, handle);
  await until(() => raw.consumerCount('jobs.deferred.7').catch(() => 0));

  await Promise.all(Array.from({ length: 300 }, (_, id) => raw.send('jobs', { id, key: 'busy' })));
  await until(async () => (await raw.depth('jobs')) === 0 && (await raw.depth('jobs.deferred.0')) > 0);
  const status = new AppStatus(app.get<RabbitHost>(RABBIT_HOST).runtimes.get('default')!);
  // The old instance holds four, the quiet start of the key is six, and two deferred queues have sent four each.
  await expect
    .poll(async () => (await status.read()).queues)
    .toMatchObject([{ name: 'jobs', ready: 282, deferred: 282 }]);
  open();

  await until(() => handled.size === 300);
  expect(app.logs.lines('error')).toEqual([]);
});

test.each([
  ['declare', { configure: '^jobs(\\.poison)?$' }],
  ['read', { read: '^jobs(\\.poison)?$' }],
])('an account that may not %s the deferred queues works in order, and says why', async (_, permissions) => {
  const { url } = await (await testVhost()).addUser(permissions);
  const app = await bootApp({ options: { url } });
  const handled: number[] = [];
  await app.get(Consumers).subscribe(options, ({ id }: Job) => void handled.push(id));
  const status = () => app.get(RabbitMonitor).status().consumers[0]!;

  await until(() => status().fairTurns?.state === 'off');
  await (await rawClient()).send('jobs', { id: 1, key: 'a' });

  await until(() => handled.length === 1);
  expect(status()).toMatchObject({
    state: 'consuming',
    fairTurns: { error: expect.stringContaining('jobs.deferred') },
  });
  expect(app.logs.lines('error')).toEqual([expect.stringContaining('fairBy has no effect')]);
});

test('a pause returns each deferred message at most twice, far from the delivery limit', async () => {
  const raw = await rawClient();
  const consumers = (await bootApp()).get(Consumers);
  let open: (() => void) | undefined;
  const handle = () => new Promise<void>((resolve) => (open = resolve));
  await consumers.subscribe({ ...options, concurrency: 1, prefetch: 2, timeoutMs: 0 }, handle);
  await until(() => raw.consumerCount('jobs.deferred.7').catch(() => 0));
  await raw.send('jobs', { id: 1, key: 'a' });
  await until(() => open);
  await raw.send('jobs.deferred.7', { id: 2, key: 'b' });
  await until(async () => (await raw.depth('jobs.deferred.7')) === 0);

  await consumers.pause('jobs');

  const { properties } = await raw.take('jobs.deferred.7');
  open!();
  expect(properties.headers?.['x-delivery-count'] ?? 0).toBeLessThanOrEqual(2);
});

test('an account that may not write the copies works in order, and says why', async () => {
  const { url } = await (await testVhost()).addUser({ write: '^jobs' });
  const raw = await rawClient();
  const app = await bootApp({ options: { url } });
  const handled: number[] = [];
  let open!: () => void;
  const gate = new Promise<void>((resolve) => (open = resolve));
  const handle = ({ id }: Job) => gate.then(() => void handled.push(id));
  await app.get(Consumers).subscribe({ ...options, timeoutMs: 0 }, handle);
  const fairTurns = () => app.get(RabbitMonitor).status().consumers[0]!.fairTurns;
  await until(() => raw.consumerCount('jobs.deferred.7').catch(() => 0));

  await Promise.all(Array.from({ length: 100 }, (_, id) => raw.send('jobs', { id, key: 'busy' })));
  await until(() => fairTurns()?.state === 'off');
  open();

  await until(() => handled.length >= 100);
  expect(new Set(handled).size).toBe(100);
  expect(fairTurns()).toMatchObject({ error: expect.stringContaining('amq.default') });
});

test('the marker shows the deferred queues to an app without fairBy, and goes with them', async () => {
  const raw = await rawClient();
  const first = await bootApp();
  await first.get(Consumers).subscribe(options, () => {});
  await until(() => raw.consumerCount('jobs.deferred.7').catch(() => 0));
  await first.close();
  await raw.send('jobs.deferred.3', { id: 1, key: 'a' });
  const app = await bootApp();

  const pulled = await app.get(Consumers).pull<Job>('jobs');
  await pulled?.settle();
  for (let index = 0; index < 8; index++) await raw.deleteQueue(`jobs.deferred.${index}`);

  expect(pulled?.payload).toEqual({ id: 1, key: 'a' });
  const { topology } = app.get<RabbitHost>(RABBIT_HOST).runtimes.get('default')!;
  await expect(topology.longNames.checkExchange('jobs.warren-fair')).rejects.toMatchObject({
    code: 'NOT_FOUND',
  });
});

test('an instance that reads ahead counts as one consumer, over AMQP and through the management API', async () => {
  const raw = await rawClient();
  let open!: () => void;
  const gate = new Promise<void>((resolve) => (open = resolve));
  const app = await bootApp();
  await app.get(Consumers).subscribe({ ...options, timeoutMs: 0 }, () => gate);
  await until(() => raw.consumerCount('jobs.deferred.7').catch(() => 0));
  await Promise.all(Array.from({ length: 300 }, (_, id) => raw.send('jobs', { id, key: `key ${id}` })));
  const { username, password, pathname } = new URL((await testVhost()).url);
  const vhost = decodeURIComponent(pathname.slice(1));
  const api = new ManagementApi(
    { url: sharedBroker().managementUrl!, vhost, username, password },
    new Clock(),
  );

  await until(async () =>
    (await api.queues()).some(({ name, consumers = 0 }) => name === 'jobs' && consumers > 1),
  );
  const overAmqp = new AppStatus(app.get<RabbitHost>(RABBIT_HOST).runtimes.get('default')!);
  for (const status of [overAmqp, new ManagementStatus(api)])
    await expect
      .poll(async () => (await status.read()).queues)
      .toMatchObject([{ name: 'jobs', consumers: 1 }]);
  expect(await raw.consumerCount('jobs')).toBeGreaterThan(1);
  open();
});
