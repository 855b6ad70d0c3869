import fc from 'fast-check';
import { expect, test } from 'vitest';
import { indented } from '../../../dashboard/data/body-text.js';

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
