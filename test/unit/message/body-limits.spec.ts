import { gzipSync } from 'node:zlib';
import { expect, test } from 'vitest';
import { BodyCodecs } from '../../../lib/codecs/body-codecs.js';

const MIB = 1024 * 1024;
const codecs = new BodyCodecs([], 16 * MIB);
const list = (item: string, count: number) => `[${`${item},`.repeat(count - 1)}${item}]`;
const wide = (count: number) => `{${Array.from({ length: count }, (_, key) => `"${key}":{"a":0}`).join()}}`;
const read = (text: string, using = codecs) => using.decode(Buffer.from(text), {}, {});
const malformed = (text: string) =>
  expect.objectContaining({ reason: 'malformed', message: expect.stringContaining(text) });

test.each([
  ['2000000 values', (more: number) => list('0', 1_999_999 + more)],
  ['500000 objects and arrays', (more: number) => list('{}', 499_999 + more)],
  ['250000 keys in one object', (more: number) => wide(250_000 + more)],
  ['100 levels', (more: number) => '['.repeat(100 + more) + ']'.repeat(100 + more)],
  ['1000 digits', (more: number) => `[0.${'1'.repeat(999 + more)}]`],
])('a body may hold %s, and no more', (limit, bodyWith) => {
  expect(typeof read(bodyWith(0))).toBe('object');
  expect(() => read(bodyWith(1))).toThrow(malformed(`more than ${limit}`));
});

test('millions of values in a few kilobytes of gzip are malformed', () => {
  const body = gzipSync(list('{}', 5_000_000));

  expect(() => codecs.decode(body, { contentEncoding: 'gzip' }, {})).toThrow(malformed('objects and arrays'));
});

test.each(['refuse', 'number', 'string', 'bigint'] as const)(
  'an integer of 15 million digits is malformed with %s',
  (largeIntegers) => {
    const using = new BodyCodecs([], 16 * MIB, largeIntegers);

    expect(() => read(`{"id":${'7'.repeat(15_000_000)}}`, using)).toThrow(malformed('1000 digits'));
  },
);

test('the text of a string counts towards no limit', () => {
  const text = `\\"${'[{:,'.repeat(600_000)}${'7'.repeat(2000)}\\`;

  expect(read(JSON.stringify([text, text]))).toHaveLength(2);
});

test('the limits grow with maxMessageBytes', () => {
  expect(read(list('0', 3_000_000), new BodyCodecs([], 32 * MIB))).toHaveLength(3_000_000);
});

test('what a receiver would refuse is not written', () => {
  const refusal = expect.objectContaining({ code: 'INVALID_MESSAGE' });

  expect(() => codecs.encode(Array(2_000_001).fill(0), undefined, {})).toThrow(refusal);
  expect(() => new BodyCodecs([], MIB, 'bigint').encode([10n ** 1000n], undefined, {})).toThrow(refusal);
});
