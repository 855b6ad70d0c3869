import { expect, test } from 'vitest';
import { moment } from '../../../lib/operations/cli/option-values.js';

test.each([
  ['2026-03-01', '2026-03-01T00:00:00.000Z'],
  ['2026-03-01T14:30Z', '2026-03-01T14:30:00.000Z'],
  ['2026-03-01 14:30:05+05:30', '2026-03-01T09:00:05.000Z'],
  ['2026-03-01T14:30:05.250-0100', '2026-03-01T15:30:05.250Z'],
])('--since %s is %s', (text, time) => {
  expect(moment(text).toISOString()).toBe(time);
});

test('--since 1.5h counts back from now', () => {
  const before = Date.now();
  const then = moment('1.5h').getTime() + 5_400_000;

  expect(then).toBeGreaterThanOrEqual(before);
  expect(then).toBeLessThanOrEqual(Date.now());
});

test.each(['', '15', '01/02/2026', '2026-02-30', '2026-13-01', '2026-03-01T25:00Z', 'yesterday'])(
  '--since "%s" is refused, not guessed',
  (text) => {
    expect(() => moment(text)).toThrow('Give an age');
  },
);
