import { expect, test } from 'vitest';
import { causeOf, errorPattern } from '../../../lib/poison/parked-message.js';

test.each([
  ['order 7f3a9c2e-1b4d-4e8a-9c3f-2a1b3c4d5e6f not found', 'order <id> not found'],
  ['order ORD-17 not found', 'order <id> not found'],
  ['no user ada@example.com', 'no user <id>'],
  ['connect ECONNREFUSED 10.0.0.7:5432', 'connect ECONNREFUSED <id>'],
  ['expired at 2026-03-01T14:30:00.123Z', 'expired at <id>'],
  ['items.3.price must be a number', 'items.<id>.price must be a number'],
  ['GET /orders/17 failed with status 503', 'GET /orders/<id> failed with status 503'],
  [
    "Cannot read properties of undefined (reading 'total')",
    "Cannot read properties of undefined (reading 'total')",
  ],
])('the pattern of "%s" is "%s"', (error, pattern) => {
  expect(errorPattern(error)).toBe(pattern);
});

test('a secret that was cut short does not hide the causes behind it', () => {
  const patternWith = (cause: string) => {
    const headers = { 'X-Poison-Causes': cause };
    const error = 'Gateway said {"tokens":[{"id":"ab';
    return causeOf({ reason: 'attempts-exhausted', error, properties: { headers } } as any).pattern;
  };

  expect(patternWith('card declined')).toBe('Gateway said {"tokens":"[masked]", caused by card declined');
});
