import { expect, test } from 'vitest';
import { rawClient, testVhost, until } from '../../support/index.js';
import { watchedApp } from '../../support/watched-app.js';

test.each(['quorum', 'classic'] as const)(
  'retries and delayed sends that fall due while a %s queue is full arrive once there is room',
  async (type) => {
    const raw = await rawClient();
    const vhost = await testVhost();
    await vhost.setPolicy('full', '^jobs$', { 'max-length': 50, overflow: 'reject-publish' });
    const instances = [await watchedApp(), await watchedApp()];
    const retries = Array.from({ length: 40 }, (_, index) => `retry ${index}`);
    const started = new Set<string>();
    const failedAt = new Map<string, number>();
    const handled: string[] = [];
    const early: string[] = [];
    let fail = () => {};
    const failing = new Promise<void>((resolve) => (fail = resolve));
    const options = { queue: 'jobs', queueOptions: { type }, concurrency: 20, prefetch: 20 };
    for (const { consumers } of instances) {
      await consumers.subscribe({ ...options, retry: { delaysMs: [4000] } }, async (job: string, ctx) => {
        if (job.startsWith('retry') && ctx.attempt === 1) {
          started.add(job);
          await failing;
          failedAt.set(job, Date.now());
          throw new Error('not yet');
        }
        if (Date.now() < (failedAt.get(job) ?? 0) + 4000) early.push(job);
        if (job !== 'filler') handled.push(job);
      });
    }
    for (const job of retries) await raw.send('jobs', JSON.stringify(job));
    await until(() => started.size === retries.length);
    for (const { consumers } of instances) await consumers.pause('jobs');
    await until(() => raw.send('jobs', '"filler"').then(() => false, Boolean));

    fail();
    await instances[0]!.publisher.send('jobs', 'delayed', { delayMs: 4000 });
    await until(() => instances.flatMap(({ seen }) => seen('republished')).length === retries.length);
    const dueAt = Date.now() + 4000;
    await until(() => Date.now() > dueAt);
    for (const { consumers } of instances) await consumers.resume('jobs');

    await expect.poll(() => handled.toSorted()).toEqual([...retries, 'delayed'].sort());
    expect(early).toEqual([]);
    for (const { app } of instances) await app.close();
    expect([await raw.depth('jobs'), await raw.depth('jobs.wait.4000')]).toEqual([0, 0]);
  },
);
