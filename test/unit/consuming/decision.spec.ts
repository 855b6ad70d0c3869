import fc from 'fast-check';
import { exponential, linear, Outcome } from 'nestjs-warren';
import { expect, test } from 'vitest';
import { type Circumstances, decide } from '../../../lib/consuming/settlement/decision.js';
import { ladderDelay } from '../../../lib/broker/topology/side-queues.js';

const usual: Circumstances = {
  attemptsUsed: 0,
  retry: { maxAttempts: 5, delaysMs: [11, 22] },
  queueKind: 'work',
  isPulled: false,
};

test.each<[string, Outcome, Partial<Circumstances>, object]>([
  [
    'the first delay comes first',
    Outcome.republish(),
    {},
    { kind: 'republish', delayMs: 11, attemptsUsed: 1 },
  ],
  [
    'the last delay repeats',
    Outcome.retry(),
    { attemptsUsed: 3 },
    { kind: 'retry', delayMs: 22, attemptsUsed: 4 },
  ],
  [
    'attempts include the first',
    Outcome.republish(),
    { attemptsUsed: 4 },
    { reason: 'attempts-exhausted', attemptsUsed: 5 },
  ],
  [
    'uncounted is never the last',
    Outcome.retry({ counted: false }),
    { attemptsUsed: 4 },
    { kind: 'retry', attemptsUsed: 4 },
  ],
  ['uncounted cannot spin', Outcome.retry({ counted: false, delayMs: 0 }), {}, { delayMs: 200 }],
  ['an ad hoc wait is rounded', Outcome.republish({ delayMs: 1234 }), {}, { delayMs: 1500 }],
  ['a wait in place is not', Outcome.retry({ delayMs: 1234 }), {}, { delayMs: 1234 }],
  ['requeue spends nothing', Outcome.requeue(), { attemptsUsed: 4 }, { kind: 'requeue' }],
  ['a temporary queue takes no copy', Outcome.republish(), { queueKind: 'temporary' }, { kind: 'retry' }],
])('%s', (_, outcome, circumstances, decision) => {
  expect(decide(outcome, { ...usual, ...circumstances })).toMatchObject(decision);
});

test.each(['retry', 'republish', 'requeue'] as const)(
  'an invalid message is parked in place of a %s',
  (name) => {
    const decision = decide({ outcome: Outcome[name](), kind: 'invalid', error: 'why' }, usual);
    expect(decision).toEqual({ kind: 'poison', reason: 'invalid', error: 'why', attemptsUsed: 0 });
  },
);

test('the ladder has fixed rungs, and rounds up by at most a quarter', () => {
  const rungs = new Set(Array.from({ length: 1000 }, (_, index) => ladderDelay(index + 1)));
  expect([...rungs]).toEqual([100, 120, 150, 180, 200, 250, 300, 360, 400, 500, 600, 700, 800, 900, 1000]);
  fc.assert(
    fc.property(fc.double({ min: 100, max: 2 ** 31 - 1, noNaN: true }), (delayMs) => {
      const rung = ladderDelay(delayMs);
      return Number.isInteger(rung) && rung >= delayMs && rung <= delayMs * 1.25;
    }),
  );
});

test('exponential and linear build lists of delays', () => {
  expect(exponential({ initialMs: 100, factor: 3, maxMs: 1000, steps: 4 })).toEqual([100, 300, 900, 1000]);
  expect(linear()).toEqual([1000, 2000, 3000, 4000, 5000]);
  expect(() => linear({ steps: 0 })).toThrow('linear() steps must be a whole number from 1 to 1000');
});

test.each([-1, Number.NaN, Infinity])('a delay of %d is refused where it is written', (delayMs) => {
  expect(() => Outcome.republish({ delayMs })).toThrow(/delayMs must be/);
});
