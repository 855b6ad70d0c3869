import { expect, test } from 'vitest';
import { defineLimit, type LimitOptions } from '../../../lib/persistence/limits/definition.js';
import { readLimits } from '../../../lib/persistence/limits/limit-status.js';
import { SharedLimit } from '../../../lib/persistence/limits/shared-limit.js';
import type { LimitUser, Permit } from '../../../lib/persistence/limits/turns.js';
import { Log } from '../../../lib/primitives/logging/log.js';
import { Redactor } from '../../../lib/primitives/logging/redactor.js';
import { DatabaseClient } from '../../../scripts/simulation/database/store/client.js';
import { limitStore } from '../../../scripts/simulation/database/store/limits.js';
import { DatabaseServer } from '../../../scripts/simulation/database/store/server.js';
import { Random } from '../../../scripts/simulation/time/random.js';
import { Scheduler } from '../../../scripts/simulation/time/scheduler.js';
import { EventLoop, ProcessClock, VirtualClock } from '../../../scripts/simulation/time/virtual-clock.js';

/** Processes on virtual time, each with ten workers that always have another message. */
function cluster() {
  const scheduler = new Scheduler();
  const random = new Random(1);
  const server = new DatabaseServer(new VirtualClock(scheduler, random.fork('server')));
  const starts: { at: number; by: string }[] = [];
  const running = new Set<Permit>();
  const warnings: string[] = [];
  const seen = { mostAtOnce: 0, busyMs: 0, aborted: 0 };
  const sink = { log() {}, error() {}, warn: (line: string) => void warnings.push(line) };

  function add(name: string, options: LimitOptions, { workMs = 5, latencyMs = 1, workers = 10 } = {}) {
    const loop = new EventLoop(scheduler);
    const clock = new ProcessClock(scheduler, random.fork(name), loop);
    const process = { name, clock, isAlive: true, enter: (task: () => void) => loop.enter(task) };
    const client = new DatabaseClient(server, process, { poolSize: 10, latencyMs });
    const definition = defineLimit('psp', options);
    const store = limitStore(client);
    const limit = new SharedLimit(definition, store, { clock, log: new Log(sink, new Redactor({})) });
    const abort = (permit: Permit) => {
      if (running.delete(permit)) seen.aborted++;
    };
    const user: LimitUser = { queue: name, refresh() {}, abort };
    const { signal } = new AbortController();
    const work = async () => {
      for (;;) {
        const permit: Permit = { user, since: clock.elapsed(), state: 'waiting' };
        await limit.wait(permit, signal, false);
        if (limit.turns.mayStart) {
          limit.reserve(permit).spend();
          starts.push({ at: scheduler.now, by: name });
          seen.mostAtOnce = Math.max(seen.mostAtOnce, running.add(permit).size);
          await clock.sleep(workMs);
          seen.busyMs += workMs;
          running.delete(permit);
        }
        limit.end(permit);
      }
    };
    limit.join(user, definition);
    for (let count = 0; count < workers; count++) void work();
    /** A frozen process runs nothing, so its attempts no longer count. */
    const freeze = () => {
      for (const permit of running) if (permit.user === user) running.delete(permit);
      return loop.freeze();
    };
    return { limit, store, client, freeze };
  }

  async function pass(ms: number) {
    let isOver = false;
    scheduler.after(ms, () => (isOver = true));
    await scheduler.run(
      () => isOver,
      (error) => expect.unreachable(String(error)),
    );
  }
  const mostWithin = (perMs: number) => {
    let from = 0;
    return starts.reduce((most, { at }, index) => {
      while (starts[from]!.at <= at - perMs) from++;
      return Math.max(most, index - from + 1);
    }, 0);
  };
  const startsOf = (name: string, since = 0) =>
    starts.filter(({ by, at }) => by === name && at >= since).length;
  return { add, pass, starts, startsOf, mostWithin, seen, server, warnings };
}

test.each([
  { max: 50, perMs: 1000, concurrency: 10 },
  { max: 5, perMs: 100 },
  { max: 2000, perMs: 1000 },
])('one busy instance beside an idle one uses over 90% of %j, in batches', async (options) => {
  const { add, pass, starts, mostWithin, server } = cluster();
  add('idle', options, { workers: 0 });
  add('busy', options, { workMs: 2, latencyMs: 3 });

  await pass(3000);

  expect(mostWithin(options.perMs)).toBe(options.max);
  expect(starts.length).toBeGreaterThan((0.9 * options.max * 3000) / options.perMs);
  const posts = [...server.tables.limits.get('psp')!.notes.values()].map(({ serial }) => serial);
  expect(Math.max(...posts)).toBeLessThan(300);
});

test.each([
  { options: { max: 50, perMs: 1000, concurrency: 10 }, workMs: 100, least: 450 },
  { options: { concurrency: 10 }, workMs: 100, least: 900 },
  { options: { concurrency: 1 }, workMs: 100, least: 60 },
  { options: { max: 1, perMs: 500 }, workMs: 5, least: 18 },
])(
  'four instances share $options, also one that is far from the database',
  async ({ options, workMs, least }) => {
    const { add, pass, starts, startsOf, mostWithin, seen } = cluster();
    for (const name of 'abcd') add(name, options, { workMs, latencyMs: name === 'd' ? 15 : 0.5 });

    await pass(10_000);

    expect(mostWithin(options.perMs ?? 1)).toBeLessThanOrEqual(options.max ?? Infinity);
    expect(seen.mostAtOnce).toBeLessThanOrEqual(options.concurrency ?? Infinity);
    expect(starts.length).toBeGreaterThanOrEqual(least);
    for (const name of 'abcd') expect(startsOf(name)).toBeGreaterThan(starts.length / 10);
  },
);

test('the slots of a frozen instance return within leaseMs, and it wakes without its old grant', async () => {
  const { add, pass, startsOf, mostWithin, seen } = cluster();
  const options = { max: 50, perMs: 1000, concurrency: 3, leaseMs: 2000 };
  const frozen = add('frozen', options, { workMs: 40 });
  await pass(500);
  const thaw = frozen.freeze();
  add('other', options, { workMs: 40 });

  await pass(1000);
  expect(startsOf('other')).toBe(0);
  await pass(1000);
  expect(startsOf('other')).toBeGreaterThan(0);
  await pass(700);
  thaw();
  await pass(2000);

  expect(startsOf('frozen', 3000)).toBeGreaterThan(0);
  expect([mostWithin(1000), seen.mostAtOnce]).toEqual([50, 3]);
});

test('an instance that is cut off aborts its attempts before another takes their slots', async () => {
  const { add, pass, startsOf, seen } = cluster();
  const options = { concurrency: 2, leaseMs: 2000 };
  const { client } = add('cut off', options, { workMs: 60_000 });
  await pass(5000);
  add('other', options, { workMs: 60_000 });
  await pass(5000);
  expect([seen.aborted, startsOf('other')]).toEqual([0, 0]);

  client.partitions++;
  await pass(2000);

  expect([seen.aborted, startsOf('other'), seen.mostAtOnce]).toEqual([2, 2, 2]);
});

test.each(['outages', 'silences'] as const)('nothing starts during the database’s %s', async (trouble) => {
  const { add, pass, startsOf, server } = cluster();
  const { limit } = add('a', { max: 1000, perMs: 1000 }, { workMs: 100 });
  await pass(1000);

  server.troubles[trouble]++;
  await pass(30_000);
  expect(startsOf('a', 1250)).toBe(0);
  expect(limit.outage).toContain('the limit "psp" cannot use its database');

  server.troubles[trouble]--;
  await pass(12_000);
  expect(startsOf('a', 31_000)).toBeGreaterThan(0);
  expect(limit.outage).toBeUndefined();
});

test.each([
  { options: { max: 20, perMs: 2000 }, workMs: 5 },
  { options: { concurrency: 2, leaseMs: 2000 }, workMs: 1500 },
])('$options holds through a failover that forgets a member', async ({ options, workMs }) => {
  const { add, pass, startsOf, mostWithin, seen, server, warnings } = cluster();
  add('idle', options, { workers: 0 });
  await pass(100);
  const goBack = server.tables.snapshot();
  const forgotten = add('forgotten', options, { workMs });
  await pass(400);

  forgotten.client.partitions++;
  server.restart();
  goBack();
  add('other', options, { workMs });
  await pass(2400);

  expect(mostWithin(2000)).toBeLessThanOrEqual(options.max ?? Infinity);
  expect(seen.mostAtOnce).toBeLessThanOrEqual(options.concurrency ?? Infinity);
  expect(startsOf('other')).toBeGreaterThan(0);
  expect(warnings).toContainEqual(expect.stringContaining('has restarted or failed over'));
});

test('a member that has started nothing does not stay on the board for a long window', async () => {
  const { add, pass, server } = cluster();
  const options = { max: 5, perMs: 86_400_000, leaseMs: 1000 };
  const [idle, busy] = [add('idle', options, { workers: 0 }), add('busy', options)];
  add('reader', options, { workers: 0 });
  await pass(500);

  idle.freeze();
  busy.freeze();
  await pass(2000);

  const { notes } = server.tables.limits.get('psp')!;
  expect([idle, busy].map(({ limit }) => notes.has(limit.grant.member))).toEqual([false, true]);
});

test('of definitions that differ, each part of the stricter holds while its instance lives', async () => {
  const { add, pass, mostWithin, seen, warnings } = cluster();
  const strict = add('strict', { max: 30, perMs: 5000, concurrency: 2 }, { workers: 0 });
  await pass(100);
  const loose = add('loose', { max: 10, perMs: 1000, concurrency: 5 });

  await pass(12_000);
  const listed = readLimits(loose.store);
  await pass(10);

  expect([mostWithin(1000), mostWithin(5000), seen.mostAtOnce]).toEqual([10, 30, 2]);
  const conflict = expect.stringContaining('10 in 1000 ms and 5 at once; 30 in 5000 ms and 2 at once');
  expect(warnings).toEqual([conflict, conflict]);
  expect(await listed).toMatchObject([{ name: 'psp', instances: 2, conflict }]);

  strict.freeze();
  await pass(16_000);
  expect([mostWithin(5000), loose.limit.conflict]).toEqual([50, undefined]);
});
