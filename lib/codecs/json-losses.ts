import { types } from 'node:util';
import { isThenable } from '../async/waiting.js';

/**
 * Finds a value that `JSON.stringify` writes as `{}` although it has contents, such as a `Map`. Gives a clause that
 * names its path and its kind, or `undefined` when nothing is lost. `value` must have no cycle.
 */
export function findLostContents(value: unknown): string | undefined {
  const path: string[] = [];
  const kind = search(value, '', path);
  if (kind === undefined) return undefined;
  const remedy = kind === 'Promise' ? 'await it first' : 'convert it to an array, a plain object or a string';
  return `payload${path.reverse().join('')} is ${/^[AEIO]/.test(kind) ? 'an' : 'a'} ${kind}, which JSON would write as {}; ${remedy}`;
}

/** On a find, `path` gets the steps to it, from the innermost outwards. */
function search(given: unknown, key: string, path: string[]): string | undefined {
  const value = hasToJson(given) ? given.toJSON(key) : given;
  if (typeof value !== 'object' || value === null) return undefined;
  const isList = Array.isArray(value);
  if (!isList && hasHiddenContents(value))
    return Object.prototype.toString.call(value).slice('[object '.length, -1);
  for (const [name, item] of Object.entries(value)) {
    const kind = typeof item === 'object' ? search(item, name, path) : undefined;
    if (kind === undefined) continue;
    path.push(isList ? `[${name}]` : `.${name}`);
    return kind;
  }
  return undefined;
}

function hasToJson(value: unknown): value is { toJSON(key: string): unknown } {
  return typeof (value as { toJSON?: unknown } | null | undefined)?.toJSON === 'function';
}

function hasHiddenContents(value: object): boolean {
  if (types.isMap(value) || types.isSet(value)) return value.size > 0;
  if (types.isAnyArrayBuffer(value) || types.isDataView(value)) return value.byteLength > 0;
  if (value instanceof Blob) return value.size > 0;
  if (Object.keys(value).length > 0) return false;
  if (isThenable(value) || Symbol.asyncIterator in value) return true;
  if (!(Symbol.iterator in value)) return false;
  // Looking into an iterator would use it up. Other collections, such as URLSearchParams, start a new one.
  return 'next' in value || (value as Iterable<unknown>)[Symbol.iterator]().next().done !== true;
}
