import { errorText } from '../../primitives/logging/text.js';
import { malformed } from './codec.js';
import { findInfinity, findLostContents } from './json-losses.js';
import { findExcess, pathAt } from './json-text.js';
import {
  findLargeIntegers,
  isRound,
  LargeIntegerError,
  type LargeIntegers,
  losesDigits,
  quoteIntegers,
  reviveBigInt,
  stringifyWithBigInts,
} from './large-integers.js';

/**
 * Throws an `UnreadableError`. `maxBytes` scales the limits on what the text may hold. `onRounded` is called when
 * `largeIntegers` is `'number'` and a number has lost digits.
 */
export function parseJson(
  text: string,
  largeIntegers: LargeIntegers,
  maxBytes: number = 0,
  onRounded?: () => void,
): unknown {
  if (text === '') return undefined;
  const excess = findExcess(text, maxBytes);
  if (excess !== undefined) throw malformed(`the JSON ${excess}`);
  const value = parseWithIntegers(text, largeIntegers, onRounded);
  const path = findInfinity(value);
  if (path === undefined) return value;
  if (largeIntegers !== 'number')
    throw new LargeIntegerError(path, 'a number beyond 1.8e308, which would be read as Infinity');
  onRounded?.();
  return value;
}

function parseWithIntegers(text: string, largeIntegers: LargeIntegers, onRounded?: () => void): unknown {
  const large = findLargeIntegers(text);
  // A later merge or Object.assign would take an own __proto__ key for a prototype.
  const mayHaveProto = text.includes('__proto__') || (text.includes('\\u00') && /\\u00[5-7]/.test(text));
  const value = parse(text, mayHaveProto ? withoutProto : undefined);
  if (!large) return value;
  if (largeIntegers === 'number') {
    if (large.some(losesDigits)) onRounded?.();
    return value;
  }
  if (largeIntegers === 'string') return parse(quoteIntegers(text, large, 'string'), withoutProto);
  if (largeIntegers === 'bigint')
    return parse(quoteIntegers(text, large, 'bigint'), (key, item) => withoutProto(key, reviveBigInt(item)));
  const refused = large.find((integer) => !isRound(integer));
  if (!refused) return value;
  throw new LargeIntegerError(pathAt(text, refused.start));
}

/** Throws for a value that JSON would change, naming its path, and for a text that `parseJson` would find too large. */
export function writeJson(
  value: unknown,
  largeIntegers: LargeIntegers = 'refuse',
  maxBytes: number = 0,
): Buffer {
  const stringify = largeIntegers === 'bigint' ? stringifyWithBigInts : JSON.stringify;
  const text = value === undefined ? '' : (stringify(value) as string | undefined);
  if (text === undefined) throw new TypeError(`a ${typeof value} has no JSON form`);
  const excess = findExcess(text, maxBytes);
  if (excess !== undefined) throw new RangeError(`it ${excess}`);
  const lost = findLostContents(value, largeIntegers);
  if (lost !== undefined) throw new TypeError(lost);
  // For ASCII both encodings give the same bytes, and Latin-1 is a plain copy.
  const isLongAscii = text.length > 4096 && Buffer.byteLength(text) === text.length;
  return Buffer.from(text, isLongAscii ? 'latin1' : 'utf8');
}

function parse(text: string, reviver: ((key: string, value: unknown) => unknown) | undefined): unknown {
  try {
    return JSON.parse(text, reviver);
  } catch (error) {
    // The parser's own message quotes the payload.
    const message = errorText(error);
    const where = /(?:in|after) JSON( at position \d+)/.exec(message)?.[1];
    const cause = message.startsWith('Unexpected end') ? ': it ends too early' : (where ?? '');
    throw malformed(`the body is not valid JSON${cause}`);
  }
}

function withoutProto(key: string, value: unknown): unknown {
  return key === '__proto__' ? undefined : value;
}
