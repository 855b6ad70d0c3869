import { Injectable } from '@nestjs/common';
import { Consumer, Consumers, Publisher, RabbitMonitor } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp, management, rawClient, testVhost, until } from '../../support/index.js';
import { bootWithOutages } from '../../support/outage.js';

@Injectable()
class Reports {
  readonly seen: number[] = [];

  @Consumer({ queue: 'reports', name: 'reports', autoStart: false })
  build(job: number) {
    this.seen.push(job);
  }
}

test('subscribed handlers survive a reconnect, and each handle closes alone and for good', async () => {
  const { app, outage } = await bootWithOutages();
  const [consumers, publisher, raw] = [app.get(Consumers), app.get(Publisher), await rawClient()];
  const seen: string[] = [];
  const a = await consumers.subscribe('a', (text: string) => void seen.push(text));
  const bindings = [{ exchange: 'letters', routingKeys: ['b'] }];
  await consumers.subscribe({ queue: 'b', bindings }, (text: string) => void seen.push(text));

  await Promise.all([a.close(), a.close()]);
  await outage(() => raw.deleteQueue('b'));
  await publisher.send('a', 'for a');
  await publisher.publish('letters', 'b', 'for b');

  await expect.poll(() => seen).toEqual(['for b']);
  expect(await raw.consumerCount('a')).toBe(0);
  expect((await raw.take('a')).text).toBe('for a');
});

test('a handler subscribed during an outage attaches after it', async () => {
  const { app, outage } = await bootWithOutages();
  const seen: number[] = [];

  await outage(() => app.get(Consumers).subscribe('jobs', (job: number) => void seen.push(job)));
  await app.get(Publisher).send('jobs', 1);

  await expect.poll(() => seen).toEqual([1]);
});

test('a consumer waits for resume, and stays paused across a reconnect', async () => {
  const { app, outage } = await bootWithOutages({ providers: [Reports] });
  const [consumers, publisher, raw] = [app.get(Consumers), app.get(Publisher), await rawClient()];
  await publisher.send('reports', 1);
  expect(await raw.consumerCount('reports')).toBe(0);

  await Promise.all([consumers.resume('reports'), consumers.resume('reports')]);
  await expect.poll(() => app.get(Reports).seen).toEqual([1]);
  expect(await raw.consumerCount('reports')).toBe(1);
  await consumers.stop('reports');
  await consumers.resume('reports');
  await consumers.pause('reports');
  await outage();
  await publisher.send('reports', 2);

  expect(app.get(RabbitMonitor).status().consumers).toMatchObject([{ state: 'paused' }]);
  await expect.poll(() => raw.consumerCount('reports')).toBe(0);
  await consumers.resume('reports');
  await expect.poll(() => app.get(Reports).seen.at(-1)).toBe(2);
  await expect(consumers.pause('reprots')).rejects.toThrow(/the names are: reports/);
});

test('stop lets the running handler finish, hands back the rest, and can be repeated', async () => {
  const app = await bootApp();
  const [consumers, raw] = [app.get(Consumers), await rawClient()];
  const steps: string[] = [];
  let finish!: () => void;
  await consumers.subscribe({ queue: 'jobs', concurrency: 1, prefetch: 3 }, async (job) => {
    steps.push(`start ${job}`);
    await new Promise<void>((resolve) => (finish = resolve));
    steps.push(`end ${job}`);
  });
  for (const job of [1, 2, 3]) await raw.send('jobs', job);
  await until(() => steps.length > 0);

  const stops = [consumers.stop(), consumers.stop()].map((stop) => stop.then(() => steps.push('stopped')));
  await expect.poll(() => raw.depth('jobs')).toBe(2);
  finish();
  await Promise.all(stops);
  await consumers.stop();

  expect(steps).toEqual(['start 1', 'end 1', 'stopped', 'stopped']);
  expect(await raw.depth('jobs')).toBe(2);
});

test('a handler may close its own consumer', async () => {
  const app = await bootApp();
  const raw = await rawClient();
  let wasAborted: boolean | undefined;
  const handle = await app.get(Consumers).subscribe('jobs', async (_, ctx) => {
    await handle.close();
    wasAborted = ctx.signal.aborted;
  });

  await raw.send('jobs', 1);
  await until(() => wasAborted !== undefined);
  await handle.close();

  // A quorum queue's counts trail the closing of a channel.
  await expect.poll(() => raw.consumerCount('jobs')).toBe(0);
  expect([wasAborted, await raw.depth('jobs')]).toEqual([false, 0]);
});

test('the tag and the priority reach the broker, after a reconnect too', async () => {
  const { app, outage } = await bootWithOutages();
  const [consumers, raw, vhost] = [app.get(Consumers), await rawClient(), await testVhost()];
  const seen: string[] = [];
  const queue = { queue: 'jobs', queueOptions: { type: 'classic' } } as const;
  await consumers.subscribe({ ...queue, consumerTag: 'spare' }, () => void seen.push('spare'));
  await consumers.subscribe({ ...queue, consumerTag: 'main', priority: 5 }, () => void seen.push('main'));

  await outage();
  await expect.poll(() => raw.consumerCount('jobs')).toBe(2);
  for (const job of [1, 2, 3, 4]) await raw.send('jobs', job);

  await expect.poll(() => seen).toEqual(['main', 'main', 'main', 'main']);
  const tags = async () =>
    new Set((await management<any[]>('GET', `consumers/${vhost.path}`)).map((one) => one.consumer_tag));
  await expect.poll(tags, { interval: 250 }).toEqual(new Set(['main', 'spare']));
});

test('an exclusive consumer keeps others out, after a reconnect too', async () => {
  const { app, outage } = await bootWithOutages();
  const consumers = app.get(Consumers);
  const only = await consumers.subscribe(
    { queue: 'jobs', queueOptions: { type: 'classic' }, exclusive: true },
    () => {},
  );
  await outage();

  await expect(consumers.subscribe('jobs', () => {})).rejects.toThrow(/exclusive/);
  expect(app.get(RabbitMonitor).status().status).toBe('up');
  await only.close();
  expect((await consumers.subscribe('jobs', () => {})).name).toBe('jobs');
});

test('a single active consumer gets everything, and the next takes over when it closes', async () => {
  const app = await bootApp();
  const [consumers, raw] = [app.get(Consumers), await rawClient()];
  const seen: string[] = [];
  const options = { queue: 'jobs', queueOptions: { singleActiveConsumer: true } };
  const first = await consumers.subscribe(options, (job) => void seen.push(`first ${job}`));
  await consumers.subscribe(options, (job) => void seen.push(`second ${job}`));

  for (const job of [1, 2]) await raw.send('jobs', job);
  await until(() => seen.length === 2);
  await first.close();
  await raw.send('jobs', 3);

  await expect.poll(() => seen).toEqual(['first 1', 'first 2', 'second 3']);
});
