import { expect, test } from 'vitest';
import { moment } from '../../../lib/operations/cli/option-values.js';

test.each([
  ['2026-03-01', '2026-03-01T00:00:00.000Z'],
  ['2026-03-01T14:30Z', '2026-03-01T14:30:00.000Z'],
  ['2026-03-01 14:30:05+05:30', '2026-03-01T09:00:05.000Z'],
  ['2026-03-01T14:30:05.250-0100', '2026-03-01T15:30:05.250Z'],
])('--since %s is %s', (text, time) => {
  expect(moment(text, 0).toISOString()).toBe(time);
});

test('--since 1.5h counts back from now', () => {
  const now = Date.parse('2026-03-01T14:30Z');

  expect(moment('1.5h', now).toISOString()).toBe('2026-03-01T13:00:00.000Z');
});

test.each(['', '15', '01/02/2026', '2026-02-30', '2026-13-01', '2026-03-01T25:00Z', 'yesterday'])(
  '--since "%s" is refused, not guessed',
  (text) => {
    expect(() => moment(text, 0)).toThrow('Give an age');
  },
);
