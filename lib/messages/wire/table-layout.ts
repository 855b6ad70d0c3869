export type FieldTable = Record<string, unknown>;

const code = (letter: string): number => letter.charCodeAt(0);

/** The byte that precedes each value in a field table, as RabbitMQ uses them. */
export const Tag = {
  void: code('V'),
  boolean: code('t'),
  byte: code('b'),
  unsignedByte: code('B'),
  short: code('s'),
  unsignedShort: code('u'),
  int: code('I'),
  unsignedInt: code('i'),
  long: code('l'),
  /** The specification's letter for a long, which a few clients use. */
  specLong: code('L'),
  float: code('f'),
  double: code('d'),
  decimal: code('D'),
  timestamp: code('T'),
  string: code('S'),
  bytes: code('x'),
  array: code('A'),
  table: code('F'),
} as const;

/** The type in which a plain number is written: the smallest that holds it. amqplib chooses the same. */
export function tagOfNumber(value: number): number {
  if (!Number.isInteger(value) || value >= 2 ** 63 || value < -(2 ** 63)) return Tag.double;
  if (value >= -128 && value < 128) return Tag.byte;
  if (value >= -32_768 && value < 32_768) return Tag.short;
  return value >= -(2 ** 31) && value < 2 ** 31 ? Tag.int : Tag.long;
}

/** The bytes that follow each tag whose size is fixed. The entry is -1 for other tags, and for bytes that are no tag. */
export const FIXED_BYTES: Int8Array = new Int8Array(256).fill(-1);
for (const [bytes, letters] of Object.entries({ 0: 'V', 1: 'tbB', 2: 'su', 4: 'Iif', 5: 'D', 8: 'lLdT' })) {
  for (const letter of letters) FIXED_BYTES[code(letter)] = Number(bytes);
}

type Fits = (value: unknown) => boolean;
export const between =
  (min: number, max: number): Fits =>
  (value) =>
    Number.isInteger(value) && (value as number) >= min && (value as number) <= max;
const isLong: Fits = (value) => {
  const long = typeof value === 'string' && /^-?\d{1,19}$/.test(value) ? BigInt(value) : value;
  return typeof long === 'bigint' ? BigInt.asIntN(64, long) === long : between(-(2 ** 63), 2 ** 63)(long);
};
const isFloat: Fits = (value) => typeof value === 'number' && Number.isFinite(Math.fround(value));

/** The types that `{ '!': name, value }` may give to a number. The first name of each is the one we write. */
const numberTypes: readonly { names: string[]; tag: number; fits: Fits }[] = [
  { names: ['byte', 'int8'], tag: Tag.byte, fits: between(-128, 127) },
  { names: ['unsignedbyte', 'uint8'], tag: Tag.unsignedByte, fits: between(0, 255) },
  { names: ['short', 'int16'], tag: Tag.short, fits: between(-32_768, 32_767) },
  { names: ['unsignedshort', 'uint16'], tag: Tag.unsignedShort, fits: between(0, 65_535) },
  { names: ['int', 'int32'], tag: Tag.int, fits: between(-(2 ** 31), 2 ** 31 - 1) },
  { names: ['unsignedint', 'uint32'], tag: Tag.unsignedInt, fits: between(0, 2 ** 32 - 1) },
  { names: ['long', 'int64'], tag: Tag.long, fits: isLong },
  { names: ['timestamp'], tag: Tag.timestamp, fits: between(0, 2 ** 64) },
  { names: ['float'], tag: Tag.float, fits: isFloat },
  { names: ['double', 'float64'], tag: Tag.double, fits: Number.isFinite },
];

/** Each type of number under each of its names. */
export const NUMBER_TYPES: ReadonlyMap<unknown, (typeof numberTypes)[number]> = new Map(
  numberTypes.flatMap((type) => type.names.map((name) => [name, type])),
);

/** A value that no JavaScript value stands for exactly, such as a string that is not UTF-8. */
export interface EncodedField {
  readonly '!': 'encoded';
  /** The tag and the value's bytes, in base64. */
  readonly value: string;
  /** The bytes of the header's name, in base64, when they are not UTF-8. */
  readonly name?: string;
}

export function isEncodedField(value: unknown): value is EncodedField {
  const field = value as Partial<EncodedField> | null | undefined;
  return field?.['!'] === 'encoded' && typeof field.value === 'string';
}

// Finds the way through an encoded field table without decoding it. Here a table is its entries, without its length.

const [UPPER_X, HYPHEN] = [0x58, 0x2d];

export function isContainer(tag: number | undefined): boolean {
  return tag === Tag.table || tag === Tag.array;
}

/** Where the value whose tag is at `tagAt` ends. Throws when it has no known type, or ends after `limit`. */
export function valueEnd(bytes: Buffer, tagAt: number, limit: number): number {
  if (tagAt >= limit) throw malformedTable('a name has no value');
  const tag = bytes[tagAt] as number;
  const fixed = FIXED_BYTES[tag] as number;
  if (fixed < 0 && tag !== Tag.string && tag !== Tag.bytes && !isContainer(tag)) {
    throw malformedTable(`a value has the unknown type 0x${tag.toString(16)}`);
  }
  let end = tagAt + 1 + (fixed < 0 ? 4 : fixed);
  if (fixed < 0 && end <= limit) end += bytes.readUInt32BE(tagAt + 1);
  if (end > limit) throw malformedTable('a value is longer than what holds it');
  return end;
}

/** Where the tag is of the entry that starts at `at`. */
export function afterName(bytes: Buffer, at: number): number {
  return at + 1 + (bytes[at] as number);
}

/** Throws unless the bytes are a table, or with `isArray` a list of values, down to the deepest level. */
export function checkLayout(bytes: Buffer, isArray: boolean = false): void {
  // A list of work in place of recursion, since a sender can nest deeper than the stack allows.
  let nested: number[] | undefined;
  let at = 0;
  let end = bytes.length;
  let hasNames = !isArray;
  for (;;) {
    while (at < end) {
      const tagAt = hasNames ? afterName(bytes, at) : at;
      at = valueEnd(bytes, tagAt, end);
      if (isContainer(bytes[tagAt])) (nested ??= []).push(tagAt);
    }
    const next = nested?.pop();
    if (next === undefined) return;
    at = next + 5;
    end = at + bytes.readUInt32BE(next + 1);
    hasNames = bytes[next] === Tag.table;
  }
}

/** Whether the short string whose length is at `at` is this text. Text that is not ASCII never matches. */
export function isShortAscii(bytes: Buffer, at: number, text: string): boolean {
  let left = bytes[at] === text.length ? text.length : -1;
  for (let code: number; left > 0 && (code = text.charCodeAt(left - 1)) < 0x80 && code === bytes[at + left];)
    left--;
  return left === 0;
}

/** Where the tag is of the last entry with this ASCII name, or -1. */
export function findEntry(table: Buffer, name: string): number {
  let found = -1;
  for (let at = 0; at < table.length;) {
    const tagAt = afterName(table, at);
    if (isShortAscii(table, at, name)) found = tagAt;
    at = valueEnd(table, tagAt, table.length);
  }
  return found;
}

/** Whether the name of the entry that starts at `at` begins with `X-`. */
export function hasExtensionName(table: Buffer, at: number): boolean {
  return table[at + 1] === UPPER_X && table[at + 2] === HYPHEN;
}

function malformedTable(why: string): Error {
  return new Error(`A header table is malformed: ${why}`);
}
