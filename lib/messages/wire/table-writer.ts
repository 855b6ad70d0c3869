import {
  type FieldTable,
  FIXED_BYTES,
  isEncodedField,
  NUMBER_TYPES,
  Tag,
  tagOfNumber,
} from './table-layout.js';

const SCRATCH = Buffer.alloc(8);

/**
 * Writes a table with its length, in the bytes that amqplib would choose, and returns the position after it.
 * `tableBytes` checks a table's values; this throws only for those that would make the broker close the connection.
 */
export function writeTable(out: Buffer, start: number, table: FieldTable): number {
  let at = start + 4;
  for (const name of Object.keys(table)) {
    const value = table[name];
    if (value === undefined) continue;
    const nameBytes = typeof value === 'object' && isEncodedField(value) ? value.name : undefined;
    at = writeShortString(out, at, nameBytes === undefined ? name : Buffer.from(nameBytes, 'base64'));
    at = writeValue(out, at, value);
  }
  return closeLength(out, start, at);
}

/** One value with its tag. */
export function encodeValue(value: unknown): Buffer {
  const out = Buffer.allocUnsafe(writeValue(Buffer.alloc(0), 0, value));
  writeValue(out, 0, value);
  return out;
}

function writeValue(out: Buffer, at: number, value: unknown): number {
  if (typeof value === 'string') return sized(out, at, Tag.string, writeText(out, at + 5, value));
  if (typeof value === 'number') return writeNumber(out, at, tagOfNumber(value), value);
  if (typeof value === 'boolean') return writeNumber(out, at, Tag.boolean, Number(value));
  if (typeof value !== 'object') throw new TypeError(`A header cannot hold a value of type ${typeof value}`);
  if (value === null) return writeTag(out, at, Tag.void);
  if (Buffer.isBuffer(value)) return sized(out, at, Tag.bytes, writeBytes(out, at + 5, value));
  if (Array.isArray(value)) {
    let end = at + 5;
    for (const item of value) end = writeValue(out, end, item);
    return sized(out, at, Tag.array, end);
  }
  const table = value as FieldTable;
  if (Object.hasOwn(table, '!')) return writeStated(out, at, table['!'], table.value);
  return writeTable(out, writeTag(out, at, Tag.table), table);
}

function writeStated(out: Buffer, at: number, type: unknown, value: unknown): number {
  if (type === 'table') return writeTable(out, writeTag(out, at, Tag.table), value as FieldTable);
  if (type === 'encoded') return writeBytes(out, at, Buffer.from(value as string, 'base64'));
  if (type === 'decimal') {
    const { places, digits } = value as { places: number; digits: number };
    out[writeTag(out, at, Tag.decimal)] = places;
    return writeUint32(out, at + 2, digits);
  }
  const tag = NUMBER_TYPES.get(type)?.tag;
  if (tag === undefined) throw new TypeError('A header states a type that AMQP does not have');
  if (tag !== Tag.long) return writeNumber(out, at, tag, value as number);
  // The largest long becomes 2^63 when it is held in a number.
  SCRATCH.writeBigInt64BE(value === 2 ** 63 ? 2n ** 63n - 1n : BigInt(value as string));
  return writeBytes(out, writeTag(out, at, tag), SCRATCH);
}

function writeNumber(out: Buffer, tagAt: number, tag: number, value: number): number {
  if (!Number.isFinite(value)) throw new TypeError('A header cannot hold a number that is not finite');
  const at = writeTag(out, tagAt, tag);
  if (tag === Tag.float) return writeBytes(out, at, SCRATCH.subarray(0, SCRATCH.writeFloatBE(value)));
  if (tag === Tag.double) return writeBytes(out, at, SCRATCH.subarray(0, SCRATCH.writeDoubleBE(value)));
  const bytes = FIXED_BYTES[tag];
  if (bytes === 8) return writeInt64(out, at, value);
  if (bytes === 4) return writeUint32(out, at, value);
  if (bytes === 2) return writeUint16(out, at, value);
  out[at] = value;
  return at + 1;
}

function writeTag(out: Buffer, at: number, tag: number): number {
  out[at] = tag;
  return at + 1;
}

/** Puts the tag and the length before a value that has been written up to `end`. */
function sized(out: Buffer, at: number, tag: number, end: number): number {
  return closeLength(out, writeTag(out, at, tag), end);
}

// Each function below writes at `at` and returns where the next value goes. Past the buffer's end nothing is written
// and the position still moves on, so a caller that finds it beyond the end knows how much room it needs.

/** For ASCII text up to this length, a loop is faster than the call into Node's encoder. */
const MAX_LOOPED_CHARS = 40;

export function writeUint16(out: Buffer, at: number, value: number): number {
  out[at] = value >>> 8;
  out[at + 1] = value;
  return at + 2;
}

export function writeUint32(out: Buffer, at: number, value: number): number {
  out[at] = value >>> 24;
  out[at + 1] = value >>> 16;
  out[at + 2] = value >>> 8;
  out[at + 3] = value;
  return at + 4;
}

/** A negative value is written in two's complement. 2^64, to which the largest values round, is written as the largest. */
export function writeInt64(out: Buffer, at: number, value: number): number {
  if (value >= 2 ** 64) return writeUint32(out, writeUint32(out, at, -1), -1);
  const high = Math.floor(value / 2 ** 32);
  return writeUint32(out, writeUint32(out, at, high), value - high * 2 ** 32);
}

export function writeBytes(out: Buffer, at: number, bytes: Buffer): number {
  if (at + bytes.length <= out.length) out.set(bytes, at);
  return at + bytes.length;
}

function writeText(out: Buffer, at: number, text: string): number {
  const { length } = text;
  if (length <= MAX_LOOPED_CHARS) {
    let done = 0;
    for (let code: number; done < length && (code = text.charCodeAt(done)) < 0x80;) out[at + done++] = code;
    if (done === length) return at + length;
  }
  if (at + 3 * length <= out.length) return at + out.write(text, at);
  const end = at + Buffer.byteLength(text);
  if (end <= out.length) out.write(text, at);
  return end;
}

/** Text or bytes, after one byte that gives the length. */
export function writeShortString(out: Buffer, at: number, value: string | Buffer): number {
  const end = typeof value === 'string' ? writeText(out, at + 1, value) : writeBytes(out, at + 1, value);
  if (end - at > 256) throw new RangeError('A name or property is longer than 255 bytes');
  out[at] = end - at - 1;
  return end;
}

/** Fills the four bytes at `lengthAt` with the size of what follows them, up to `end`. */
function closeLength(out: Buffer, lengthAt: number, end: number): number {
  writeUint32(out, lengthAt, end - lengthAt - 4);
  return end;
}
