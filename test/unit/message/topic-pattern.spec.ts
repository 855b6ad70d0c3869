import fc from 'fast-check';
import { expect, test } from 'vitest';
import { bySpecificity, topicMatcher } from '../../../lib/messages/topic-pattern.js';

/** The AMQP rule, word by word. */
function fits([part, ...parts]: string[], key: string[]): boolean {
  if (part === undefined) return key.length === 0;
  if (part === '#') return fits(parts, key) || (key.length > 0 && fits([part, ...parts], key.slice(1)));
  return key.length > 0 && (part === '*' || part === key[0]) && fits(parts, key.slice(1));
}

test('* is one word and # is any number of words', () => {
  const words = (...choices: string[]) => fc.array(fc.constantFrom(...choices), { maxLength: 5 });
  fc.assert(
    fc.property(words('a', 'b', 'a*', '*', '#'), words('a', 'b', 'ab'), (pattern, key) => {
      expect(topicMatcher(pattern.join('.'))(key.join('.'))).toBe(fits(pattern, key));
    }),
    { numRuns: 2000 },
  );
});

test('exact keys come first, then more plain words, then fewer #', () => {
  const sorted = ['a', 'a.b.*', 'a.b.#', 'a.*.*', 'a.#', '*', '#'];
  expect(sorted.toReversed().sort(bySpecificity)).toEqual(sorted);
});
