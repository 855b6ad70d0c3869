import { isUtf8 } from 'node:buffer';
import {
  afterName,
  type EncodedField,
  type FieldTable,
  hasExtensionName,
  isContainer,
  isShortAscii,
  NUMBER_TYPES,
  Tag,
  tagOfNumber,
  valueEnd,
} from './table-layout.js';

/**
 * `plain` gives the values that users see. `exact` gives values that are written back as the same bytes, by
 * stating the type wherever a plain value would get another.
 */
export type TableReading = 'plain' | 'exact';

type TableOrArray = Record<string | number, unknown>;

/** A nested table or array that is in its parent already, and is still empty. */
interface UnreadContainer {
  readonly values: TableOrArray;
  readonly tagAt: number;
  readonly parent: TableOrArray;
  readonly key: string | number;
}

const recentNames: string[] = Array.from({ length: 64 }, () => '');
const TYPE_NAMES = new Map([...NUMBER_TYPES.values()].map(({ tag, names }) => [tag, names[0]]));

/** Decodes the entries of a table that has passed `checkLayout`. */
export function readTable(table: Buffer, reading: TableReading): FieldTable {
  const headers: FieldTable = {};
  for (let at = 0; at < table.length;) {
    const tagAt = afterName(table, at);
    const name = readName(table, at);
    const isExact = reading === 'plain' || isExactText(name, table, at + 1, tagAt);
    const value = isExact
      ? readValue(table, tagAt, reading)
      : { ...encoded(table, tagAt), name: table.toString('base64', at + 1, tagAt) };
    put(headers, name, value);
    at = valueEnd(table, tagAt, table.length);
  }
  return headers;
}

/** Decodes only the entries whose names begin with `X-`. */
export function readExtensions(table: Buffer): FieldTable {
  const headers: FieldTable = {};
  for (let at = 0; at < table.length;) {
    const tagAt = afterName(table, at);
    if (hasExtensionName(table, at)) headers[readName(table, at)] = readValue(table, tagAt, 'plain');
    at = valueEnd(table, tagAt, table.length);
  }
  return headers;
}

/** Messages repeat their header names, and an object takes a key faster when it has seen that very string before. */
function readName(bytes: Buffer, at: number): string {
  const length = bytes[at] as number;
  const slot = (length * 7 + (bytes[at + length] as number)) % recentNames.length;
  const recent = recentNames[slot] as string;
  return isShortAscii(bytes, at, recent)
    ? recent
    : (recentNames[slot] = bytes.toString('utf8', at + 1, at + 1 + length));
}

export function readValue(bytes: Buffer, tagAt: number, reading: TableReading): unknown {
  if (!isContainer(bytes[tagAt])) return readScalar(bytes, tagAt, reading);
  const root: TableOrArray = {};
  // A list of work in place of recursion, since a sender can nest deeper than the stack allows.
  const unread: UnreadContainer[] = [];
  begin(bytes, tagAt, root, 'value', unread);
  for (let next: UnreadContainer | undefined; (next = unread.pop());) fill(bytes, next, reading, unread);
  return root.value;
}

function begin(
  bytes: Buffer,
  tagAt: number,
  parent: TableOrArray,
  key: string | number,
  unread: UnreadContainer[],
): void {
  const values = (bytes[tagAt] === Tag.array ? [] : {}) as TableOrArray;
  put(parent, key, values);
  unread.push({ values, tagAt, parent, key });
}

function fill(
  bytes: Buffer,
  container: UnreadContainer,
  reading: TableReading,
  unread: UnreadContainer[],
): void {
  const { values, parent, key } = container;
  const isTable = !Array.isArray(values);
  const end = valueEnd(bytes, container.tagAt, bytes.length);
  const exactNames: (string | undefined)[] = [];
  const unreadBefore = unread.length;
  for (let at = container.tagAt + 5, index = 0; at < end; index++) {
    const tagAt = isTable ? afterName(bytes, at) : at;
    const name = isTable ? bytes.toString('utf8', at + 1, tagAt) : index;
    if (typeof name === 'string' && reading === 'exact') {
      exactNames.push(isExactText(name, bytes, at + 1, tagAt) ? name : undefined);
    }
    if (isContainer(bytes[tagAt])) begin(bytes, tagAt, values, name, unread);
    else put(values, name, readScalar(bytes, tagAt, reading));
    at = valueEnd(bytes, tagAt, end);
  }
  // A later entry of the same name may have replaced this one.
  if (!isTable || parent[key] !== values) return;
  // An object cannot hold a name twice, and puts names that look like numbers first.
  const names = reading === 'exact' ? Object.keys(values) : [];
  if (exactNames.some((name, index) => name === undefined || name !== names[index])) {
    put(parent, key, encoded(bytes, container.tagAt));
    // The table's bytes include what is nested in it. Encoding each level again would take quadratic time.
    unread.length = unreadBefore;
  } else if (Object.hasOwn(values, '!')) put(parent, key, { '!': 'table', value: values });
}

function put(container: TableOrArray, key: string | number, value: unknown): void {
  if (key !== '__proto__') container[key] = value;
  else Object.defineProperty(container, key, { value, enumerable: true, writable: true, configurable: true });
}

function readScalar(bytes: Buffer, tagAt: number, reading: TableReading): unknown {
  const value = plainScalar(bytes, tagAt);
  return reading === 'plain' ? value : exactScalar(value, bytes, tagAt);
}

function plainScalar(bytes: Buffer, tagAt: number): unknown {
  const at = tagAt + 1;
  switch (bytes[tagAt]) {
    case Tag.string:
      return bytes.toString('utf8', at + 4, at + 4 + bytes.readUInt32BE(at));
    case Tag.bytes:
      return bytes.subarray(at + 4, at + 4 + bytes.readUInt32BE(at));
    case Tag.boolean:
      return bytes[at] !== 0;
    case Tag.byte:
      return bytes.readInt8(at);
    case Tag.unsignedByte:
      return bytes.readUInt8(at);
    case Tag.short:
      return bytes.readInt16BE(at);
    case Tag.unsignedShort:
      return bytes.readUInt16BE(at);
    case Tag.int:
      return bytes.readInt32BE(at);
    case Tag.unsignedInt:
      return bytes.readUInt32BE(at);
    case Tag.long:
    case Tag.specLong: {
      // A number would round a 64-bit id, or a time in nanoseconds.
      const number = bytes.readInt32BE(at) * 2 ** 32 + bytes.readUInt32BE(at + 4);
      return Number.isSafeInteger(number) ? number : { '!': 'long', value: String(bytes.readBigInt64BE(at)) };
    }
    case Tag.float:
      return bytes.readFloatBE(at);
    case Tag.double:
      return bytes.readDoubleBE(at);
    case Tag.decimal:
      return { '!': 'decimal', value: { places: bytes[at], digits: bytes.readUInt32BE(at + 1) } };
    case Tag.timestamp:
      return { '!': 'timestamp', value: Number(bytes.readBigUInt64BE(at)) };
    default:
      return null;
  }
}

function exactScalar(value: unknown, bytes: Buffer, tagAt: number): unknown {
  const tag = bytes[tagAt] as number;
  const isLossy =
    tag === Tag.specLong ||
    // JSON, in which an export holds it, has no negative zero.
    Object.is(value, -0) ||
    (tag === Tag.boolean && (bytes[tagAt + 1] as number) > 1) ||
    (tag === Tag.timestamp && !Number.isSafeInteger((value as { value: number }).value)) ||
    (typeof value === 'string' &&
      !isExactText(value, bytes, tagAt + 5, valueEnd(bytes, tagAt, bytes.length)));
  if (isLossy) return encoded(bytes, tagAt);
  return typeof value === 'number' && tagOfNumber(value) !== tag
    ? { '!': TYPE_NAMES.get(tag), value }
    : value;
}

/** Whether `text`, which was decoded from these bytes, encodes to them again. */
export function isExactText(text: string, bytes: Buffer, start: number, end: number): boolean {
  return !text.includes('\ufffd') || isUtf8(bytes.subarray(start, end));
}

function encoded(bytes: Buffer, tagAt: number): EncodedField {
  return { '!': 'encoded', value: bytes.toString('base64', tagAt, valueEnd(bytes, tagAt, bytes.length)) };
}
