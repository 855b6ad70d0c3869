import { once } from 'node:events';
import { expect, test } from 'vitest';
import { rawClient, spawnApp, until } from '../../support/index.js';
import { proxiedApp, watchedApp } from '../../support/watched-app.js';

const healthy = ['a', 'b', 'c', 'd', 'e', 'f', 'g'];

async function fill(jobs: string[], type: 'quorum' | 'classic' = 'quorum') {
  const { admin, app, publisher } = await watchedApp();
  await admin.declareQueue('jobs', { type });
  for (const job of jobs) await publisher.send('jobs', job);
  await app.close();
}

/** Drains the queue with a handler that works, and gives what it got. */
async function finish(jobs: string[]) {
  const { app, consumers } = await watchedApp();
  const attempts = new Map<string, number>();
  await consumers.subscribe('jobs', (job: string, ctx) => void attempts.set(job, ctx.attempt));
  const raw = await rawClient();
  await until(async () => attempts.size === jobs.length || (await raw.depth('jobs.poison')) > 0);
  await app.close();
  return Object.fromEntries(attempts);
}

const onFirstAttempt = Object.fromEntries(healthy.map((job) => [job, 1]));

test.each(['quorum', 'classic'] as const)(
  'a message that kills the process is parked from a %s queue, and those prefetched beside it are handled',
  async (type) => {
    await fill(['a', 'b', 'fatal', ...healthy.slice(2)], type);
    const raw = await rawClient();
    const workers: Awaited<ReturnType<typeof spawnApp>>[] = [];
    const handled = () =>
      healthy.filter((job) => workers.some(({ stdout }) => stdout.includes(`handled ${job}`)));
    const isOver = async () => handled().length === healthy.length && (await raw.depth('jobs.poison')) > 0;

    for (let hasDied = true; hasDied && workers.length < 15;) {
      const worker = await spawnApp('test/fixtures/fragile-worker.ts');
      workers.push(worker);
      hasDied = false;
      void worker.exited.then(() => (hasDied = true));
      await until(() => hasDied || isOver(), 60_000);
    }

    const parked = await raw.take('jobs.poison');
    expect([parked.text, parked.headers['X-Poison-Reason']]).toEqual(['fatal', 'crash-loop']);
    expect(await raw.depth('jobs.poison')).toBe(0);
    expect(handled()).toEqual(healthy);
    // Five deaths make it a suspect, and three more convict it.
    expect(workers.length - 1).toBeGreaterThanOrEqual(8);
    expect(workers.length - 1).toBeLessThanOrEqual(12);
  },
  300_000,
);

test.each([
  ['unordered', {}],
  ['ordered', { orderBy: () => 'one key' }],
])('thirty ordinary restarts of an %s consumer park nothing and spend no attempt', async (_, options) => {
  await fill(healthy);
  const raw = await rawClient();

  for (let restart = 0; restart < 30; restart++) {
    const { app, consumers, seen } = await watchedApp({ shutdownTimeoutMs: 0 });
    let isRunning = false;
    await consumers.subscribe({ queue: 'jobs', concurrency: 1, prefetch: 10, ...options }, (__, ctx) => {
      isRunning = true;
      return once(ctx.signal, 'abort');
    });
    await until(() => isRunning || seen('poisoned').length > 0);
    await app.close();
  }

  expect(await finish(healthy)).toEqual(onFirstAttempt);
  expect(await raw.depth('jobs.poison')).toBe(0);
});

test('thirty lost connections under a running handler park nothing', async () => {
  await fill(healthy);
  const { app, consumers, reconnect } = await proxiedApp({
    shutdownTimeoutMs: 0,
    recovery: { initialMs: 5 },
  });
  let running = 0;
  await consumers.subscribe({ queue: 'jobs', concurrency: 1, prefetch: 10 }, (_, ctx) => {
    running++;
    return once(ctx.signal, 'abort').then(() => running--);
  });

  for (let cut = 0; cut < 30; cut++) {
    await until(() => running > 0);
    await reconnect();
  }
  await app.close();

  expect(await finish(healthy)).toEqual(onFirstAttempt);
  expect(await (await rawClient()).depth('jobs.poison')).toBe(0);
});
