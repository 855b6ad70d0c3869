import { expect, test } from 'vitest';
import {
  bootModule,
  lastRelease,
  rawClient,
  sharedBroker,
  spawnApp,
  testVhost,
  until,
} from '../support/index.js';
import { recorder } from '../support/recorder.js';
import { warren } from '../support/warren.js';

type Worker = Awaited<ReturnType<typeof spawnApp>>;

const start = (count: number, state: string): Promise<Worker[]> =>
  Promise.all(
    Array.from({ length: count }, async () => {
      const worker = await spawnApp('test/fixtures/pausable-worker.ts');
      expect(await worker.waitForLine('booted')).toBe(`booted ${state}`);
      return worker;
    }),
  );
const stoppedAt = async (worker: Worker) =>
  Number((await worker.waitForLine('consumer-stopped')).split(' ')[1]);
const handled = (workers: Worker[]) =>
  workers.flatMap((worker) => worker.lines().flatMap((line) => /^handled (\d+)$/.exec(line)?.[1] ?? []));

test('a pause stops four instances within five seconds, survives their restart, and a fifth takes nothing', async () => {
  const raw = await rawClient();
  const first = await start(4, 'consuming');
  const [frozen, killed, ...others] = first as [Worker, Worker, ...Worker[]];
  frozen.kill('SIGSTOP');

  expect((await warren(['pause', 'jobs', '--reason', 'an incident', '--no-wait'])).code).toBe(0);
  const pausedAt = Date.now();
  const delays = (await Promise.all([killed, ...others].map(stoppedAt))).map((at) => at - pausedAt);
  killed.kill('SIGKILL');
  frozen.kill('SIGCONT');
  const thawedAt = Date.now();
  delays.push((await stoppedAt(frozen)) - thawedAt);
  console.log(`The instances stopped after ${delays.join(', ')} ms`);
  expect(Math.max(...delays)).toBeLessThan(5000);

  expect((await warren(['pause', 'jobs'])).stdout).toMatch(/\(an incident\).*already[^]*no consumer/);
  for (let id = 0; id < 100; id++) await raw.send('jobs', id);
  for (const worker of [frozen, ...others]) worker.kill('SIGTERM');
  await Promise.all(first.map(({ exited }) => exited));
  const second = await start(5, 'paused');
  expect(await raw.depth('jobs')).toBe(100);
  expect(handled([...first, ...second])).toEqual([]);

  await warren(['resume', 'jobs']);
  await Promise.all(second.map((worker) => worker.waitForLine('consumer-started')));
  await until(() => new Set(handled(second)).size === 100);
  expect(handled(second)).toHaveLength(100);
}, 180_000);

test('the command and the status tell of an instance of the last release, which does not stop', async () => {
  const { Consumer, RabbitModule } = await lastRelease();
  const { url } = await testVhost();
  await bootModule({
    imports: [RabbitModule.forRoot({ url })],
    providers: [recorder(Consumer({ queue: 'jobs' }))],
  });

  const paused = await warren(['pause', 'jobs']);

  expect(paused).toMatchObject({ code: 4, stderr: expect.stringContaining('still has 1 consumer') });
  const status = async () =>
    (await warren(['status', '--management-url', sharedBroker().managementUrl!])).stdout;
  await expect
    .poll(status, { interval: 1000, timeout: 60_000 })
    .toContain('critical: "jobs" is paused, but still has 1 consumer');
}, 180_000);
