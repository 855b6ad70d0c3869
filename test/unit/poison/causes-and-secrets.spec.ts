import { expect, test } from 'vitest';
import { causeOf, errorPattern } from '../../../lib/poison/message-identity.js';
import { maskHeaders, maskText } from '../../../lib/poison/secrets.js';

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

test.each([
  ['{"id":9007199254740993, "apiKey": "a\\"b"}', '{"id":9007199254740993, "apiKey": "[masked]"}'],
  ['{"secret":1.5e10}', '{"secret":"[masked]"}'],
  ['{"user":{"password":"cut sho', '{"user":{"password":"[masked]"'],
  ['cannot reach postgres://app:s3cret@db/shop', 'cannot reach postgres://app:[masked]@db/shop'],
  ['GET /a?access_token=abc&page=2', 'GET /a?access_token=[masked]&page=2'],
  ['no login for Server=db;User=app;Password=s3cret', 'no login for Server=db;User=app;Password=[masked]'],
  [
    'url=https://shop/a?token=abc&auth=x&author=ada',
    'url=https://shop/a?token=[masked]&auth=[masked]&author=ada',
  ],
  ['refused Bearer eyJhbGciOi.eyJzdWIi.c2ln', 'refused Bearer [masked]'],
  ['Basic authentication failed for the author', 'Basic authentication failed for the author'],
])('masking %s gives %s', (text, masked) => {
  expect(maskText(text)).toBe(masked);
});

test.each([
  ['{"credentials": {"user":"a","pin":[1,{}]}, "n":1}', '{"credentials": "[masked]", "n":1}'],
  ['{"tokens":["a]","b\\"}"],"ids":[1]}', '{"tokens":"[masked]","ids":[1]}'],
  ['{"a":[{"secret":{"password":"x"}},{"token":7}]}', '{"a":[{"secret":"[masked]"},{"token":"[masked]"}]}'],
  ['{"cookies":[\n  {"value":"cut sho', '{"cookies":"[masked]"'],
])('an object or a list under a secret name is masked whole: %s', (text, masked) => {
  expect(maskText(text)).toBe(masked);
});

test('a long secret is masked whole', () => {
  expect(maskText(`{"token":"${'x'.repeat(20_000)}","n":1}`)).toBe('{"token":"[masked]","n":1}');
});

test('secret headers are masked at any depth, whatever their type', () => {
  const headers = { Authorization: Buffer.from('x'), http: [{ Cookie: 'a=b', host: 'shop' }], n: 1 };

  expect(maskHeaders(headers)).toEqual({
    Authorization: '[masked]',
    http: [{ Cookie: '[masked]', host: 'shop' }],
    n: 1,
  });
});

test('a secret that was cut short does not hide the causes behind it', () => {
  const patternWith = (cause: string) => {
    const headers = { 'X-Poison-Causes': cause };
    const error = 'Gateway said {"tokens":[{"id":"ab';
    return causeOf({ reason: 'attempts-exhausted', error, properties: { headers } } as any).pattern;
  };

  expect(patternWith('card declined')).toBe('Gateway said {"tokens":"[masked]", caused by card declined');
});
