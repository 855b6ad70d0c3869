import { types } from 'node:util';
import { isThenable } from '../../primitives/async.js';
import { errorText } from '../../primitives/errors.js';
import { maskDataKey } from '../../primitives/logging/secret-values.js';
import { malformed } from './codec.js';
import {
  findExcess,
  findLargeIntegers,
  isRefused,
  isRound,
  LargeIntegerError,
  type LargeIntegers,
  losesDigits,
  MAX_SHOWN_KEY,
  pathAt,
  quoteIntegers,
  reviveBigInt,
  stringifyWithBigInts,
} from './json-text.js';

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
  const loss = findLoss(value, '', largeIntegers);
  if (loss) throw new TypeError(`payload${loss}`);
  return text.length > SHORT_CHARS ? encodeLong(text) : Buffer.from(text);
}

const SHORT_CHARS = 4096;
const UTF8 = new TextEncoder();

/** `Buffer.from` first counts the bytes, which takes as long as copying them. ASCII has one for each character. */
function encodeLong(text: string): Buffer {
  const start = Buffer.allocUnsafe(text.length);
  const { read, written } = UTF8.encodeInto(text, start);
  return read === text.length
    ? start
    : Buffer.concat([start.subarray(0, written), Buffer.from(text.slice(read))]);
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

/** The path to a value, then what it is, what JSON does to it, and the remedy: `.lines[2] is a symbol, which…`. */
type Loss = string;

const CONVERT = 'convert it to an array, a plain object or a string';

/** The path of a number that `JSON.parse` has read as `Infinity`, such as `1e400`. Nothing is allocated until one is found. */
function findInfinity(parsed: unknown): string | undefined {
  if (typeof parsed === 'number') return Number.isFinite(parsed) ? undefined : '';
  if (typeof parsed !== 'object' || parsed === null) return undefined;
  if (Array.isArray(parsed)) {
    for (let index = 0; index < parsed.length; index++) {
      const path = findInfinity(parsed[index]);
      if (path !== undefined) return `[${index}]${path}`;
    }
    return undefined;
  }
  for (const name in parsed) {
    if (!Object.prototype.hasOwnProperty.call(parsed, name)) continue;
    const item = (parsed as Record<string, unknown>)[name];
    const path = typeof item === 'string' ? undefined : findInfinity(item);
    if (path !== undefined) return `.${maskDataKey(name.slice(0, MAX_SHOWN_KEY))}${path}`;
  }
  return undefined;
}

/**
 * Finds a value that `JSON.stringify` writes as something else, such as `NaN` as `null` or a `Map` as `{}`, or an
 * integer that a reader in this `mode` would refuse. `given` must have no cycle. Every published payload passes here,
 * so nothing is allocated until a loss is found.
 */
function findLoss(given: unknown, key: string | number, mode: LargeIntegers): Loss | undefined {
  if (typeof given !== 'object' || given === null) return lossOfPrimitive(given, key, mode);
  const { toJSON } = given as { toJSON?: unknown };
  if (typeof toJSON !== 'function') return findLossInside(given, mode);
  // Dates and buffers are common, and slow to convert a second time.
  if (toJSON === Date.prototype.toJSON || types.isDate(given))
    return Number.isNaN(Number(given)) ? asNull('an invalid Date') : undefined;
  if (Buffer.isBuffer(given)) return undefined;
  const value: unknown = toJSON.call(given, String(key));
  return typeof value === 'object' && value !== null
    ? findLossInside(value, mode)
    : lossOfPrimitive(value, key, mode);
}

function findLossInside(value: object, mode: LargeIntegers): Loss | undefined {
  if (Array.isArray(value)) {
    for (let index = 0; index < value.length; index++) {
      const loss = findLoss(value[index], index, mode);
      if (loss) return `[${index}]${loss}`;
    }
    return undefined;
  }
  let isEmpty = true;
  for (const name in value) {
    // In this form, V8 answers from the loop's own list of keys.
    if (!Object.prototype.hasOwnProperty.call(value, name)) continue;
    isEmpty = false;
    const item = (value as Record<string, unknown>)[name];
    const loss = typeof item === 'string' ? undefined : findLoss(item, name, mode);
    if (loss) return `.${maskDataKey(name)}${loss}`;
  }
  return isEmpty || value.constructor !== Object ? lossOfInstance(value, mode) : undefined;
}

/** `undefined` means no value wherever it stands, and a function in an object is a method, so neither is a loss. */
function lossOfPrimitive(value: unknown, key: string | number, mode: LargeIntegers): Loss | undefined {
  if (typeof value === 'number')
    return Math.abs(value) <= Number.MAX_SAFE_INTEGER ? undefined : lossOfUnsafeNumber(value, mode);
  if (typeof value === 'symbol') return lost('a symbol, which has no JSON form; send a string');
  return typeof value === 'function' && typeof key === 'number' ? asNull('a function') : undefined;
}

function lossOfUnsafeNumber(value: number, mode: LargeIntegers): Loss | undefined {
  if (!Number.isFinite(value)) return asNull(String(value));
  if (mode !== 'refuse' || !isRefused(value)) return undefined;
  return lost(
    'an integer beyond 2^53 - 1, which a consumer would refuse; send a string, or set largeIntegers',
  );
}

function lossOfInstance(value: object, mode: LargeIntegers): Loss | undefined {
  if (value instanceof Error || types.isNativeError(value))
    return lost('an Error, whose message JSON would leave out; send the fields that you need');
  if (types.isNumberObject(value)) return lossOfPrimitive(value.valueOf(), '', mode);
  if (!hasHiddenContents(value)) return undefined;
  const kind = Object.prototype.toString.call(value).slice('[object '.length, -1);
  const remedy = kind === 'Promise' ? 'await it first' : CONVERT;
  return lost(`${/^[AEIO]/.test(kind) ? 'an' : 'a'} ${kind}, which JSON would write as {}; ${remedy}`);
}

function hasHiddenContents(value: object): boolean {
  if (types.isMap(value) || types.isSet(value)) return value.size > 0;
  for (const name in value) if (Object.hasOwn(value, name)) return false;
  if (types.isAnyArrayBuffer(value) || types.isDataView(value)) return value.byteLength > 0;
  if (value instanceof Blob) return value.size > 0;
  if (types.isRegExp(value) || types.isWeakMap(value) || types.isWeakSet(value)) return true;
  if (isThenable(value) || Symbol.asyncIterator in value) return true;
  if (!(Symbol.iterator in value)) return false;
  // Looking into an iterator would use it up. Other collections, such as URLSearchParams, start a new one.
  return 'next' in value || (value as Iterable<unknown>)[Symbol.iterator]().next().done !== true;
}

function asNull(what: string): Loss {
  return lost(`${what}, which JSON would write as null`);
}

function lost(clause: string): Loss {
  return ` is ${clause}`;
}
