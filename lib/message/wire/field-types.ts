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

/** The names that `{ '!': name, value }` may give to a number. The first name of each type is the one we write. */
export const NUMBER_TYPES: ReadonlyMap<unknown, number> = new Map([
  ['byte', Tag.byte],
  ['int8', Tag.byte],
  ['unsignedbyte', Tag.unsignedByte],
  ['uint8', Tag.unsignedByte],
  ['short', Tag.short],
  ['int16', Tag.short],
  ['unsignedshort', Tag.unsignedShort],
  ['uint16', Tag.unsignedShort],
  ['int', Tag.int],
  ['int32', Tag.int],
  ['unsignedint', Tag.unsignedInt],
  ['uint32', Tag.unsignedInt],
  ['long', Tag.long],
  ['int64', Tag.long],
  ['float', Tag.float],
  ['double', Tag.double],
  ['float64', Tag.double],
  ['timestamp', Tag.timestamp],
]);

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
