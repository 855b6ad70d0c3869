import { expect, test } from 'vitest';
import { findLargeIntegers } from '../../../lib/codecs/large-integers.js';

const UNSAFE = '9007199254740993';

test('the shortest unsafe integer is found wherever it stands, also behind shorter runs of digits', () => {
  for (let padding = 0; padding < 40; padding++) {
    for (let run = 1; run < UNSAFE.length; run++) {
      const before = `${' '.repeat(padding)}[${'1'.repeat(run)},`;

      expect(findLargeIntegers(`${before}${UNSAFE}]`)).toEqual([{ start: before.length, digits: UNSAFE }]);
      expect(findLargeIntegers(`${before}${UNSAFE.slice(1)}]`)).toBeUndefined();
    }
  }
});

test('an unsafe integer that is the whole text is found', () => {
  expect(findLargeIntegers(UNSAFE)).toEqual([{ start: 0, digits: UNSAFE }]);
});
