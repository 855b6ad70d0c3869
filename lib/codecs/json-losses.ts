import { types } from 'node:util';
import { isThenable } from '../async/waiting.js';
import { maskDataKey } from '../logging/secret-values.js';

interface Loss {
  /** What the value is, what JSON does to it, and the remedy. */
  readonly clause: string;
  /** The steps to the value, from the innermost outwards. */
  readonly steps: string[];
}

const CONVERT = 'convert it to an array, a plain object or a string';

/**
 * Finds a value that `JSON.stringify` writes as something else, such as `NaN` as `null` or a `Map` as `{}`. Gives a
 * clause that names its path and its kind, or `undefined` when nothing is lost. `value` must have no cycle.
 */
export function findLostContents(value: unknown): string | undefined {
  const loss = search(value, '');
  return loss && `payload${loss.steps.reverse().join('')} is ${loss.clause}`;
}

/** Every published payload passes here, so nothing is allocated until a loss is found. */
function search(given: unknown, key: string | number): Loss | undefined {
  if (typeof given !== 'object' || given === null) return lossOfPrimitive(given, key);
  const { toJSON } = given as { toJSON?: unknown };
  if (typeof toJSON !== 'function') return searchObject(given);
  // These two are common, and slow to convert a second time.
  if (toJSON === Date.prototype.toJSON || types.isDate(given))
    return Number.isNaN(Number(given)) ? asNull('an invalid Date') : undefined;
  if (Buffer.isBuffer(given)) return undefined;
  const value: unknown = toJSON.call(given, String(key));
  return typeof value === 'object' && value !== null ? searchObject(value) : lossOfPrimitive(value, key);
}

function searchObject(value: object): Loss | undefined {
  if (Array.isArray(value)) {
    for (let index = 0; index < value.length; index++) {
      const loss = search(value[index], index);
      if (loss) return within(loss, `[${index}]`);
    }
    return undefined;
  }
  let isEmpty = true;
  for (const name in value) {
    // In this form, V8 answers from the loop's own list of keys.
    if (!Object.prototype.hasOwnProperty.call(value, name)) continue;
    isEmpty = false;
    const item = (value as Record<string, unknown>)[name];
    const loss = typeof item === 'string' ? undefined : search(item, name);
    if (loss) return within(loss, `.${maskDataKey(name)}`);
  }
  return isEmpty || value.constructor !== Object ? lossOfInstance(value) : undefined;
}

/** `undefined` means no value wherever it stands, and a function in an object is a method, so neither is a loss. */
function lossOfPrimitive(value: unknown, key: string | number): Loss | undefined {
  if (typeof value === 'number') return Number.isFinite(value) ? undefined : asNull(String(value));
  if (typeof value === 'symbol') return lost('a symbol, which has no JSON form; send a string');
  return typeof value === 'function' && typeof key === 'number' ? asNull('a function') : undefined;
}

function lossOfInstance(value: object): Loss | undefined {
  if (value instanceof Error || types.isNativeError(value))
    return lost('an Error, whose message JSON would leave out; send the fields that you need');
  if (types.isNumberObject(value)) return lossOfPrimitive(value.valueOf(), '');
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
  return { clause, steps: [] };
}

function within(loss: Loss, step: string): Loss {
  loss.steps.push(step);
  return loss;
}
