import { refusal } from './errors.js';
import type { MessageHeaders } from './message.js';
import { fitsShort } from '../logging/text.js';

/** amqplib encodes a table in a buffer of this size. */
export const MAX_TABLE_BYTES = 65_536;
const MAX_TABLE_DEPTH = 32;

type Fits = (value: unknown) => boolean;
const between =
  (min: number, max: number): Fits =>
  (value) =>
    Number.isInteger(value) && (value as number) >= min && (value as number) <= max;
const isLong: Fits = (value) => {
  const long = typeof value === 'string' && /^-?\d{1,19}$/.test(value) ? BigInt(value) : value;
  return typeof long === 'bigint' ? BigInt.asIntN(64, long) === long : between(-(2 ** 63), 2 ** 63)(long);
};
const isDecimal: Fits = (value) =>
  isPlainObject(value) && between(0, 255)(value.places) && between(0, 2 ** 32 - 1)(value.digits);

/** The types that `{ '!': type, value }` may state, with their size on the wire. */
const STATED_TYPES = new Map<unknown, readonly [bytes: number, fits: Fits]>(
  (
    [
      [['byte', 'int8'], 1, between(-128, 127)],
      [['unsignedbyte', 'uint8'], 1, between(0, 255)],
      [['short', 'int16'], 2, between(-32_768, 32_767)],
      [['unsignedshort', 'uint16'], 2, between(0, 65_535)],
      [['int', 'int32'], 4, between(-(2 ** 31), 2 ** 31 - 1)],
      [['unsignedint', 'uint32'], 4, between(0, 2 ** 32 - 1)],
      [['long', 'int64'], 8, isLong],
      [['timestamp'], 8, between(0, 2 ** 64)],
      [['float'], 4, (value: unknown) => typeof value === 'number' && Number.isFinite(Math.fround(value))],
      [['double', 'float64'], 8, Number.isFinite],
      [['decimal'], 5, isDecimal],
    ] as const
  ).flatMap(([names, bytes, fits]) => names.map((name) => [name, [bytes, fits]] as const)),
);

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
  for (const key of Object.keys(table)) {
    if (table[key] === undefined) continue;
    if (!fitsShort(key)) throw refusal('INVALID_MESSAGE', `A name in ${path} is longer than 255 bytes`);
    bytes += 1 + Buffer.byteLength(key) + valueBytes(table[key], `${path}.${key}`, depth + 1);
  }
  return bytes;
}

function valueBytes(value: unknown, path: string, depth: number): number {
  if (typeof value === 'string') return 5 + Buffer.byteLength(value);
  if (typeof value === 'boolean') return 2;
  if (value === null) return 1;
  if (typeof value === 'number' && Number.isFinite(value)) return 1 + numberBytes(value);
  if (Buffer.isBuffer(value)) return 5 + value.length;
  if (depth > MAX_TABLE_DEPTH) {
    throw refusal('INVALID_MESSAGE', `${path} is nested more than ${MAX_TABLE_DEPTH} levels deep`);
  }
  if (Array.isArray(value)) {
    return Array.from(value).reduce<number>((sum, item) => sum + valueBytes(item, path, depth + 1), 5);
  }
  if (isPlainObject(value)) {
    if (!Object.hasOwn(value, '!')) return 1 + tableBytes(value, path, depth);
    if (value['!'] === 'table' && isPlainObject(value.value)) return 1 + tableBytes(value.value, path, depth);
    const stated = STATED_TYPES.get(value['!']);
    if (stated?.[1](value.value)) return 1 + stated[0];
  }
  throw refusal(
    'INVALID_MESSAGE',
    `AMQP cannot carry the value of ${path}; use a string, a finite number, a boolean, null, a Buffer, or a list or plain object of those`,
  );
}

function numberBytes(value: number): number {
  if (!Number.isInteger(value)) return 8;
  const magnitude = value < 0 ? -value - 1 : value;
  if (magnitude < 2 ** 7) return 1;
  if (magnitude < 2 ** 15) return 2;
  return magnitude < 2 ** 31 ? 4 : 8;
}

/** A deep copy, so that later changes by the user do not reach a message that is still to be written. */
export function cloneTable(table: MessageHeaders): MessageHeaders {
  const copy = { ...table };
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
