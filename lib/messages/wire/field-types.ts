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

/** The bytes that follow each tag whose size is fixed. It is -1 for the others, and for bytes that are no tag. */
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
