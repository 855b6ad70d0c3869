import type { SubscribeOptions } from 'nestjs-warren';
import { TestBroker } from 'nestjs-warren/testing';
import { expect, test } from 'vitest';
import { boot } from '../../support/memory-app.js';

const JOBS = ['a', 'b', 'fatal', 'c', 'd', 'e'];
const HEALTHY = JOBS.filter((job) => job !== 'fatal');

async function classicQueue(jobs: string[]) {
  const broker = new TestBroker({ delays: 'frozen', idleTimeoutMs: 30_000 });
  broker.declare({ queues: [{ name: 'jobs', type: 'classic' }, { name: 'jobs.poison' }] });
  const { app, publisher } = await boot({}, broker);
  for (const job of jobs) await publisher.send('jobs', job);
  await app.close();
  const handled: string[] = [];

  /** Runs a process until it is idle, or until it meets `last`. There it stops, or ends as a crash would. */
  const run = async (options: Partial<SubscribeOptions>, last?: string, end: 'crash' | 'stop' = 'crash') => {
    const { app: worker, consumers } = await boot({ options: { shutdownTimeoutMs: 0 } }, broker);
    let hasEnded = false;
    let onEnd!: () => void;
    const ended = new Promise<void>((resolve) => (onEnd = resolve));
    await consumers.subscribe(
      { queue: 'jobs', orderScope: options.orderBy && 'instance', ...options },
      (job: string) => {
        if (job !== last && !hasEnded) return void handled.push(job);
        if (!hasEnded) void (end === 'crash' ? broker.disconnect() : Promise.resolve()).then(onEnd);
        hasEnded = true;
        return new Promise(() => {});
      },
    );
    await Promise.race([ended, broker.idle()]);
    await worker.close();
    await broker.reconnect();
    return hasEnded;
  };
  return { broker, handled, run };
}

test.each([
  ['with default options', {}, 8],
  ['with orderBy', { orderBy: () => 'key' }, 13],
  ['where the module may declare nothing', { declare: 'check' as const }, 8],
])('a message that kills the process is parked from a classic queue %s', async (_, options, expected) => {
  const { broker, handled, run } = await classicQueue(JOBS);

  let crashes = 0;
  while (crashes < 20 && (await run(options, 'fatal'))) crashes++;

  expect(crashes).toBe(expected);
  expect(broker.queued('jobs.poison')).toMatchObject([
    { payload: 'fatal', headers: { 'X-Poison-Reason': 'crash-loop' } },
  ]);
  expect([...new Set(handled)].sort()).toEqual(HEALTHY);
  expect(() => broker.queued('jobs.warren-crashes')).toThrow(/no queue/);
});

test.each([
  ['a few crashes', 'crash', 4],
  ['many clean stops', 'stop', 15],
] as const)('%s move no message of a classic queue, and park none', async (_, end, times) => {
  const { broker, handled, run } = await classicQueue(HEALTHY);
  const options = { concurrency: 1, prefetch: 3 };

  for (let time = 0; time < times; time++) await run(options, 'a', end);
  await run(options);

  expect([handled, broker.queued('jobs.poison')]).toEqual([HEALTHY, []]);
  expect(broker.handled().filter(({ headers }) => 'X-Original-Queue' in headers)).toEqual([]);
});
