import { expect, test } from 'vitest';
import { KeyedLimiter } from '../../../lib/consuming/pipeline/scheduling.js';

/** Adds one task for each name. The letter of a name is its key, and `-` stands for none. */
function limiterWith(concurrency: number, names: string[]) {
  const started: string[] = [];
  const limiter = new KeyedLimiter<{ name: string; key: string | undefined; start(): void }>(concurrency);
  const add = (name: string) =>
    limiter.add({ name, key: name[0] === '-' ? undefined : name[0], start: () => void started.push(name) });
  names.forEach(add);
  return { limiter, started, add };
}

test('tasks start in order, within the concurrency', () => {
  const { limiter, started } = limiterWith(2, ['-1', '-2', '-3', '-4']);
  expect(started).toEqual(['-1', '-2']);

  limiter.slotFreed();
  expect([started, limiter.running]).toEqual([['-1', '-2', '-3'], 2]);
});

test('a task that waits for its key takes no slot, and a free slot does not free the key', () => {
  const { limiter, started } = limiterWith(2, ['a1', 'a2', 'b1']);
  limiter.slotFreed();
  expect([started, limiter.hasWaiting('a'), limiter.hasWaiting('b')]).toEqual([['a1', 'b1'], true, false]);

  limiter.keyFreed('a');
  expect(started).toEqual(['a1', 'b1', 'a2']);
});

test("taking the waiting tasks keeps each key's order, and frees only the keys that are not running", () => {
  const { limiter, started, add } = limiterWith(1, ['a1', 'b1', 'a2', 'b2']);

  expect(limiter.takeWaiting().map(({ name }) => name)).toEqual(['b1', 'a2', 'b2']);
  limiter.slotFreed();
  ['a3', 'b3'].forEach(add);
  expect(started).toEqual(['a1', 'b3']);
});

test('a long line of synchronous tasks does not overflow the stack', () => {
  const limiter = new KeyedLimiter(1);
  limiter.add({ key: undefined, start: () => {} });
  for (let count = 0; count < 50_000; count++)
    limiter.add({ key: undefined, start: () => limiter.slotFreed() });

  limiter.slotFreed();

  expect([limiter.started, limiter.running]).toEqual([50_001, 0]);
});
