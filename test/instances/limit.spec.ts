import { Publisher } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { bootApp } from '../support/boot-app.js';
import { testDatabase } from '../support/database.js';
import { spawnApp } from '../support/spawn-app.js';
import { until } from '../support/until.js';

const [MAX, PER_MS, CONCURRENCY] = [50, 1000, 10];
const QUEUES = ['charges', 'refunds'];

type Worker = Awaited<ReturnType<typeof spawnApp>>;

const now = () => Number(process.hrtime.bigint()) / 1e6;

function callsOf(worker: Worker) {
  const rows = worker.lines().map((line) => line.split(' '));
  const ends = new Map(rows.filter(([what]) => what === 'end').map(([, number, at]) => [number, Number(at)]));
  return rows
    .filter(([what]) => what === 'start')
    .map(([, number, at, queue]) => ({
      worker,
      queue,
      start: Number(at),
      end: ends.get(number) ?? Infinity,
    }));
}

test('four instances keep 50 a second and 10 at once over two handlers, with one killed and one frozen', async () => {
  const env = { DATABASE_URL: (await testDatabase()).url };
  const start = () => spawnApp('test/fixtures/outbox/limited-worker.ts', { env });
  const workers = await Promise.all([start(), start(), start(), start()]);
  const [killed, frozen] = workers;
  await Promise.all(workers.map((worker) => worker.waitForLine('ready')));
  const publisher = (await bootApp()).get(Publisher);
  const calls = () => workers.flatMap(callsOf).sort((a, b) => a.start - b.start);
  const afterMore = (count: number, { length } = calls()) =>
    until(() => calls().length >= length + count, 60_000);
  /** Signals a worker as soon as it prints, when it is likely to hold slots. */
  const strike = (worker: Worker, signal: NodeJS.Signals) =>
    new Promise<number>((resolve) =>
      worker.child.stdout.once('data', () => (worker.kill(signal), resolve(now()))),
    );

  await Promise.all(Array.from({ length: 3000 }, (_, id) => publisher.send(QUEUES[id % 2]!, { id })));
  await afterMore(3 * MAX);
  const killedAt = await strike(killed, 'SIGKILL');
  await afterMore(2 * MAX);
  const frozenAt = await strike(frozen, 'SIGSTOP');
  await afterMore(5 * MAX);
  const thawedAt = now();
  frozen.kill('SIGCONT');
  await afterMore(3 * MAX);
  await until(() => callsOf(frozen).some((call) => call.start > thawedAt));

  const all = calls();
  const spans = all.slice(MAX).map((call, index) => call.start - all[index]!.start);
  expect(Math.min(...spans)).toBeGreaterThanOrEqual(PER_MS);
  // The calls of a process that is dead or frozen do not run. One that has not ended in the output may have by now.
  const endOf = ({ worker, start: began, end }: (typeof all)[number]) => {
    if (worker === killed) return Math.min(end, killedAt);
    if (worker === frozen && began < thawedAt) return Math.min(end, frozenAt);
    return end === Infinity ? began : end;
  };
  const atOnce = all.map(
    ({ start: at }) => all.filter((call) => call.start <= at && endOf(call) > at).length,
  );
  expect(Math.max(...atOnce)).toBeLessThanOrEqual(CONCURRENCY);
  // By the median, since a stall of the machine leaves windows unused whatever the limit does.
  const used = PER_MS / spans.toSorted((a, b) => a - b)[Math.floor(spans.length / 2)]!;
  const shares = workers.map((worker) => callsOf(worker).length);
  console.log(
    `${Math.round(used * 100)}% used, at most ${Math.max(...atOnce)} at once, starts ${shares.join(', ')}`,
  );
  expect(used).toBeGreaterThanOrEqual(0.9);
  for (const worker of workers)
    expect(new Set(callsOf(worker).map(({ queue }) => queue))).toEqual(new Set(QUEUES));
}, 120_000);
