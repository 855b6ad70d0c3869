import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, test } from 'vitest';
import { Random } from '../../../scripts/simulation/time/random.js';
import { Scheduler } from '../../../scripts/simulation/time/scheduler.js';
import { EventLoop, ProcessClock } from '../../../scripts/simulation/time/virtual-clock.js';

function rig() {
  const scheduler = new Scheduler();
  const loop = new EventLoop(scheduler);
  const errors: unknown[] = [];
  const run = () =>
    scheduler.run(
      () => false,
      (error) => errors.push(error),
    );
  return { scheduler, loop, clock: new ProcessClock(scheduler, new Random(1), loop), errors, run };
}

test('tasks run by their time, and those of one time in the order in which they were set', async () => {
  const { scheduler, run } = rig();
  const random = new Random(5);
  const tasks = Array.from({ length: 500 }, (_, serial) => ({ at: random.int(0, 50) * 3_600_000, serial }));
  const ran: typeof tasks = [];
  for (const { at, serial } of tasks) scheduler.at(at, () => ran.push({ at: scheduler.now, serial }));
  scheduler.at(1, () => ran.pop()).cancel();

  await run();

  expect(ran).toEqual(tasks.toSorted((a, b) => a.at - b.at));
});

test('all that follows from one task runs before the next, and a throw stops no other task', async () => {
  const { scheduler, errors, run } = rig();
  const seen: string[] = [];
  scheduler.at(0, () => {
    void Promise.resolve().then(() =>
      process.nextTick(() => void Promise.resolve().then(() => seen.push('first'))),
    );
  });
  scheduler.at(0, () => {
    throw new Error('broken');
  });
  scheduler.at(0, () => seen.push('second'));

  await run();

  expect(seen).toEqual(['first', 'second']);
  expect(errors).toEqual([new Error('broken')]);
});

test('a frozen process runs its timers and then its input when it thaws, and a dead one runs nothing', async () => {
  const { scheduler, loop, clock, run } = rig();
  const seen: string[] = [];
  const note = (what: string) => () => void seen.push(`${what} at ${scheduler.now}`);
  scheduler.at(5, () => loop.enter(note('input')));
  clock.after(10, note('timer'));
  const cancelled = clock.after(20, note('cancelled timer'));
  scheduler.at(50, () => cancelled.cancel());
  scheduler.at(100, loop.freeze());
  clock.after(300, note('timer of the dead'));
  scheduler.at(200, () => loop.kill());

  await run();

  expect(seen).toEqual(['timer at 100', 'input at 100']);
});

test("a process's timer keeps its async context", async () => {
  const { clock, run } = rig();
  const storage = new AsyncLocalStorage<string>();
  const seen: unknown[] = [];
  storage.run('tenant', () => clock.after(1, () => seen.push(storage.getStore())));
  clock.after(2, () => seen.push(storage.getStore()));

  await run();
  storage.disable();

  expect(seen).toEqual(['tenant', undefined]);
});

test('a fork of the random stream does not depend on the draws before it', () => {
  const drawn = new Random(9);
  drawn.next();

  expect(drawn.fork('load').next()).toBe(new Random(9).fork('load').next());
  expect(drawn.fork('load').next()).not.toBe(drawn.fork('faults').next());
});
