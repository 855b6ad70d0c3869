import { errorText, refusal } from '../primitives/errors.js';
import { MAX_SHORT_BYTES } from '../primitives/logging/text.js';
import type { OptionParser } from '../primitives/option-parser.js';
import type { MessageHeaders } from './message.js';
import {
  between,
  checkLayout,
  type EncodedField,
  FIXED_BYTES,
  isEncodedField,
  NUMBER_TYPES,
  Tag,
  tagOfNumber,
  valueEnd,
} from './wire/table-layout.js';
import { readValue } from './wire/table-reader.js';

/** The largest header table that is written. amqplib, which encodes when the fast path is off, takes no more. */
export const MAX_TABLE_BYTES = 65_536;
const MAX_TABLE_DEPTH = 32;
/** A copy keeps deeper headers than a publish may have, but not so deep that writing them overflows the stack. */
export const EXTRA_COPY_DEPTH = 200;

export function isPlainObject(value: unknown): value is Record<string, unknown> {
  if (typeof value !== 'object' || value === null) return false;
  const prototype: unknown = Object.getPrototypeOf(value);
  // Compared by depth, since a test runner may give a module its own Object.
  return prototype === null || Object.getPrototypeOf(prototype) === null;
}

/**
 * The encoded size of a table. Throws `INVALID_MESSAGE` for a value that AMQP cannot carry:
 * written out, some would be changed silently and others would close the connection.
 */
export function tableBytes(table: MessageHeaders, path: string = 'headers', depth: number = 0): number {
  let bytes = 4;
  for (const key of Object.keys(table)) bytes += entryBytes(key, table[key], path, depth);
  return bytes;
}

/** What one entry adds to a table. Throws as `tableBytes` does. */
export function entryBytes(key: string, value: unknown, path: string, depth: number): number {
  if (value === undefined) return 0;
  const nameBytes = isEncodedField(value) ? encodedNameBytes(value, key) : Buffer.byteLength(key);
  if (nameBytes > MAX_SHORT_BYTES) {
    throw refusal('INVALID_MESSAGE', `A name in ${path} is longer than 255 bytes`);
  }
  // The path is built only for the rarer values, since this runs for every header of every message.
  return 1 + nameBytes + (scalarBytes(value) ?? valueBytes(value, `${path}.${key}`, depth + 1));
}

function scalarBytes(value: unknown): number | undefined {
  if (typeof value === 'string') return 5 + Buffer.byteLength(value);
  if (typeof value === 'number') return Number.isFinite(value) ? taggedBytes(tagOfNumber(value)) : undefined;
  if (typeof value === 'boolean') return 2;
  if (value === null) return 1;
  return Buffer.isBuffer(value) ? 5 + value.length : undefined;
}

function isDecimal(value: unknown): boolean {
  return isPlainObject(value) && between(0, 255)(value.places) && between(0, 2 ** 32 - 1)(value.digits);
}

function taggedBytes(tag: number): number {
  return 1 + (FIXED_BYTES[tag] as number);
}

function valueBytes(value: unknown, path: string, depth: number): number {
  const scalar = scalarBytes(value);
  if (scalar !== undefined) return scalar;
  if (depth > MAX_TABLE_DEPTH) {
    throw refusal('INVALID_MESSAGE', `${path} is nested more than ${MAX_TABLE_DEPTH} levels deep`);
  }
  if (Array.isArray(value)) {
    return Array.from(value).reduce<number>((sum, item) => sum + valueBytes(item, path, depth + 1), 5);
  }
  if (isPlainObject(value)) {
    if (!Object.hasOwn(value, '!')) return 1 + tableBytes(value, path, depth);
    if (value['!'] === 'table' && isPlainObject(value.value)) return 1 + tableBytes(value.value, path, depth);
    const type = NUMBER_TYPES.get(value['!']);
    if (type?.fits(value.value)) return taggedBytes(type.tag);
    if (value['!'] === 'decimal' && isDecimal(value.value)) return taggedBytes(Tag.decimal);
    const encoded = isEncodedField(value) ? Buffer.from(value.value, 'base64') : undefined;
    if (encoded && isOneValue(encoded)) {
      // What it holds must be writable too: the broker closes the connection over a NaN.
      valueBytes(readValue(encoded, 0, 'plain'), path, depth);
      return encoded.length;
    }
  }
  throw refusal(
    'INVALID_MESSAGE',
    `AMQP cannot carry the value of ${path}; use a string, a finite number, a boolean, null, a Buffer, or a list or plain object of those`,
  );
}

function isOneValue(bytes: Buffer): boolean {
  try {
    checkLayout(bytes, true);
    return valueEnd(bytes, 0, bytes.length) === bytes.length;
  } catch {
    return false;
  }
}

function encodedNameBytes({ name }: EncodedField, key: string): number {
  if (name === undefined) return Buffer.byteLength(key);
  return typeof name === 'string' ? Buffer.from(name, 'base64').length : Infinity;
}

/** `{ ...table }` for a copy that gets further keys. On Node 20, a bare spread makes each such copy ten times as slow. */
export function copyOfTable<T extends object>(table: T): T {
  return { __proto__: Object.prototype, ...table };
}

/** A deep copy, so that later changes by the user do not reach a message that is still to be written. */
export function cloneTable(table: MessageHeaders): MessageHeaders {
  const copy = copyOfTable(table);
  for (const key of Object.keys(copy)) {
    if (typeof copy[key] === 'object') copy[key] = cloneValue(copy[key]);
  }
  return copy;
}

function cloneValue(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(cloneValue);
  if (Buffer.isBuffer(value)) return Buffer.from(value);
  return isPlainObject(value) ? cloneTable(value) : value;
}

/** Reads an option that is a field table, such as a queue's `arguments`. */
export const table: OptionParser<MessageHeaders> = (value, path, problems) => {
  try {
    if (!isPlainObject(value)) problems.push(`${path} must be an object`);
    else if (tableBytes(value, path) > MAX_TABLE_BYTES / 2) problems.push(`${path} is larger than 32 KiB`);
    else return cloneTable(value);
  } catch (error) {
    problems.push(errorText(error));
  }
  return undefined;
};
