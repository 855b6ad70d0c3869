import fc from 'fast-check';
import { expect, test } from 'vitest';
import { indented, withLineBreaksOf } from '../../../dashboard/data/body-text.js';

test('indenting keeps every digit of a number, and leaves other text alone', () => {
  expect(indented('{"id":9007199254740993,"price":1.10}')).toBe(
    '{\n  "id": 9007199254740993,\n  "price": 1.10\n}',
  );
  expect(indented('{"cut": [1, 2')).toBe('{"cut": [1, 2');
});

test('indenting any JSON gives what JSON.stringify gives', () => {
  fc.assert(
    fc.property(fc.jsonValue({ maxDepth: 5 }), (value) => {
      expect(indented(JSON.stringify(value))).toBe(JSON.stringify(value, null, 2));
    }),
  );
});

test('an edited body keeps the kind of line break that the original had', () => {
  expect(withLineBreaksOf('a,1\r\nb,2\r\n', 'a,1\nb,3\n')).toBe('a,1\r\nb,3\r\n');
  expect(withLineBreaksOf('a,1\nb,2\n', 'a,1\nb,3\n')).toBe('a,1\nb,3\n');
});
