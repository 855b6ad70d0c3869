import { isDeepStrictEqual } from 'node:util';
import { isPlainObject } from '../../messages/field-table.js';

/** Stands for a state that has not been read back yet, so that any object may still be restored by the schema. */
const NOT_READ = Symbol('not read');

/** Names the first value that no schema could get back from JSON, such as `NaN`. `state` must have no cycle. */
export function findLostValue(state: unknown): string | undefined {
  return search(state, NOT_READ, 'state');
}

/** Names the first value that JSON changes and that the schema has not restored in `readBack`, such as a `Date`. */
export function findChangedValue(state: unknown, readBack: unknown): string | undefined {
  return search(state, readBack, 'state');
}

function search(value: unknown, back: unknown, path: string): string | undefined {
  if (typeof value === 'number' && !Number.isFinite(value))
    return `${path} is ${value}, which JSON writes as null`;
  if (value === undefined) return `${path} is undefined, which JSON writes as null`;
  if (typeof value === 'function' || typeof value === 'symbol')
    return `${path} is a ${typeof value}, which has no JSON form`;
  if (typeof value !== 'object' || value === null) return undefined;

  const hasBehaviour = !Array.isArray(value) && !isData(value);
  if (hasBehaviour && back === NOT_READ) return undefined;
  if (hasBehaviour && !isRestored(value, back)) {
    const kind = (value.constructor as Function | undefined)?.name ?? 'object';
    const remedy = 'store plain data, or give the saga a state schema that restores the value from its JSON';
    return `${path} is ${/^[AEIO]/i.test(kind) ? 'an' : 'a'} ${kind}, which would not come back as one; ${remedy}`;
  }
  if (hasBehaviour && 'toJSON' in value) return undefined;
  return searchInside(value, back, path);
}

function searchInside(value: object, back: unknown, path: string): string | undefined {
  const isList = Array.isArray(value);
  if (isList && Object.keys(value).length > value.length)
    return `${path} is an array with named fields, which JSON leaves out`;
  for (const [key, item] of isList ? value.entries() : Object.entries(value)) {
    // JSON leaves such a field out, and so it still reads as undefined.
    if (item === undefined && !isList) continue;
    const itemBack = back === NOT_READ ? back : (back as Record<string, unknown> | null | undefined)?.[key];
    const found = search(item, itemBack, isList ? `${path}[${key}]` : `${path}.${key}`);
    if (found !== undefined) return found;
  }
  return undefined;
}

/** An instance of a class without methods or accessors, as a payload often is, loses nothing as a plain object. */
function isData(value: object): boolean {
  for (let level = value; !isPlainObject(level);) {
    level = Object.getPrototypeOf(level) as object;
    if (Reflect.ownKeys(level).some((key) => key !== 'constructor')) return false;
  }
  return true;
}

/** An instance of the app's own class is then compared field by field, since the schema may add defaults to it. */
function isRestored(value: object, back: unknown): boolean {
  const hasOnlyFields = Object.prototype.toString.call(value) === '[object Object]' && !('toJSON' in value);
  if (!hasOnlyFields) return isDeepStrictEqual(value, back);
  return (
    typeof back === 'object' && back !== null && Object.getPrototypeOf(back) === Object.getPrototypeOf(value)
  );
}
