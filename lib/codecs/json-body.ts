import { errorText } from '../logging/text.js';
import { malformed } from './codec.js';
import { findLostContents } from './json-losses.js';
import {
  findLargeIntegers,
  type LargeIntegers,
  losesDigits,
  quoteIntegers,
  reviveBigInt,
  stringifyWithBigInts,
} from './large-integers.js';

/** Validators and user code walk a payload by recursion, so deeper nesting could overflow the stack. */
const MAX_JSON_DEPTH = 100;

/** Converting digits to a BigInt takes more than linear time, so a message must not choose their number freely. */
const MAX_BIGINT_DIGITS = 1000;

/** `onRounded` is called when `largeIntegers` is `'number'` and an integer has lost digits. */
export function parseJson(
  text: string,
  largeIntegers: LargeIntegers = 'number',
  onRounded?: () => void,
): unknown {
  if (text === '') return undefined;
  if (isTooDeep(text)) throw malformed(`the JSON is nested more than ${MAX_JSON_DEPTH} levels deep`);
  // A later merge or Object.assign would take an own __proto__ key for a prototype.
  const mayHaveProto = text.includes('__proto__') || (text.includes('\\u00') && /\\u00[5-7]/.test(text));
  const value = parse(text, mayHaveProto ? withoutProto : undefined);
  const large = findLargeIntegers(text);
  if (!large) return value;
  if (largeIntegers === 'number') {
    if (large.some(losesDigits)) onRounded?.();
    return value;
  }
  if (largeIntegers === 'string') return parse(quoteIntegers(text, large, 'string'), withoutProto);
  if (largeIntegers === 'refuse') {
    const cause = `the integer at position ${large[0]?.start} is beyond 2^53 - 1, and largeIntegers is 'refuse'`;
    throw malformed(cause);
  }
  if (large.some(({ digits }) => digits.length > MAX_BIGINT_DIGITS))
    throw malformed(`the JSON has an integer of more than ${MAX_BIGINT_DIGITS} digits`);
  return parse(quoteIntegers(text, large, 'bigint'), (key, item) => withoutProto(key, reviveBigInt(item)));
}

export function writeJson(value: unknown, largeIntegers: LargeIntegers = 'number'): Buffer {
  const stringify = largeIntegers === 'bigint' ? stringifyWithBigInts : JSON.stringify;
  const text = value === undefined ? '' : (stringify(value) as string | undefined);
  if (text === undefined) throw new TypeError(`a ${typeof value} has no JSON form`);
  if (isTooDeep(text)) throw new RangeError(`it is nested more than ${MAX_JSON_DEPTH} levels deep`);
  const lost = text.includes('{}') ? findLostContents(value) : undefined;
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

const [QUOTE, BACKSLASH, OPEN, CLOSE] = [0x22, 0x5c, 0x7b, 0x7d];

function isTooDeep(text: string): boolean {
  if (countUpToLimit(text, '{') + countUpToLimit(text, '[') <= MAX_JSON_DEPTH) return false;
  let depth = 0;
  let quoted = false;
  for (let index = 0; index < text.length; index++) {
    const code = text.charCodeAt(index);
    if (code === QUOTE) quoted = !quoted;
    else if (quoted) index += code === BACKSLASH ? 1 : 0;
    // Square and curly brackets differ only in this bit.
    else if ((code | 0x20) === CLOSE) depth--;
    else if ((code | 0x20) === OPEN && ++depth > MAX_JSON_DEPTH) return true;
  }
  return false;
}

function countUpToLimit(text: string, bracket: string): number {
  let count = 0;
  for (let at = text.indexOf(bracket); at >= 0 && count <= MAX_JSON_DEPTH; at = text.indexOf(bracket, at + 1))
    count++;
  return count;
}
