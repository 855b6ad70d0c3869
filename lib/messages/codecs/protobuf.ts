import {
  create,
  type DescField,
  type DescMessage,
  fromBinary,
  fromJson,
  isMessage,
  type JsonValue,
  type MessageInitShape,
  type MessageShape,
  type Registry,
  ScalarType,
  toBinary,
  toJsonString,
} from '@bufbuild/protobuf';
import { BinaryReader, WireType } from '@bufbuild/protobuf/wire';
import type { StandardSchemaV1 } from '@standard-schema/spec';
import { errorText, RabbitError, UnreadableError } from '../../primitives/errors.js';
import { isObject } from '../../primitives/option-parser.js';
import { type BodyLimits, excessOf, limitsFor, MAX_DEPTH, USUAL_LIMITS } from './body-limits.js';
import { BYTES_TYPE, type Codec, JSON_TYPE, malformed } from './codec.js';
import { charsetOf, decodeText } from './encodings.js';
import { parseJson } from './json-body.js';

export interface ProtobufOptions {
  /** The types that a `google.protobuf.Any` may hold, and extensions. Only the JSON form needs them. */
  registry?: Registry;
}

const BINARY_TYPES = [
  'application/protobuf',
  'application/x-protobuf',
  'application/vnd.google.protobuf',
  BYTES_TYPE,
];

/**
 * A payload schema for a message type of `@bufbuild/protobuf`. The schema reads the binary and the JSON form, by
 * content type, and sends the binary one unless a `contentType` says otherwise. Unknown fields are no error. It sends
 * `application/protobuf`, and also reads `application/x-protobuf`, `application/vnd.google.protobuf` and
 * `application/octet-stream` as binary. A body without a content type is read as JSON.
 */
export function protobuf<Desc extends DescMessage>(
  type: Desc,
  { registry }: ProtobufOptions = {},
): StandardSchemaV1<MessageInitShape<Desc>, MessageShape<Desc>> {
  if ((type as Partial<DescMessage> | undefined)?.kind !== 'message') {
    throw new RabbitError(
      'CONFIG',
      'protobuf() takes the generated schema of a message, such as OrderSchema',
    );
  }
  // Any JSON could claim a $typeName, so only what these codecs built is known to be sound.
  const decoded = new WeakSet<object>();
  const codec = (
    contentTypes: readonly string[],
    write: (message: MessageShape<Desc>) => Uint8Array,
    read: (bytes: Buffer, contentType: string) => MessageShape<Desc>,
  ): Codec => ({
    contentTypes,
    encode: (value) => withoutValues(() => write(messageOf(type, value))),
    decode(bytes, contentType) {
      const message = withoutValues(() => read(bytes, contentType));
      decoded.add(message);
      return message;
    },
  });
  const binary = codec(
    BINARY_TYPES,
    (message) => toBinary(type, message),
    (bytes) => {
      checkLimits(type, bytes);
      // Copied, since a bytes field is a view, and a retry needs the body as it came.
      return fromBinary(type, new Uint8Array(bytes));
    },
  );
  const json = codec(
    [JSON_TYPE],
    (message) => Buffer.from(toJsonString(type, message, { registry })),
    (bytes, contentType) => {
      // The JSON mapping takes any number as a string too, so a 64-bit field keeps its digits.
      const value = parseJson(decodeText(bytes, charsetOf(contentType)), 'string') as JsonValue;
      return fromJson(type, value, { registry, ignoreUnknownFields: true });
    },
  );
  const validate = (value: unknown): StandardSchemaV1.Result<MessageShape<Desc>> => {
    try {
      const message = decoded.has(value as object) ? value : fromBinary(type, binary.encode(value));
      return { value: message as MessageShape<Desc> };
    } catch (error) {
      return { issues: [{ message: errorText(error) }] };
    }
  };
  const schema = {
    '~standard': { version: 1, vendor: 'protobuf', validate },
    codecs: [binary, json],
  } as const;
  return schema;
}

/** `create` alone would turn a value of any other kind into an empty message. */
function messageOf<Desc extends DescMessage>(type: Desc, value: unknown): MessageShape<Desc> {
  if (!isObject(value) || (isMessage(value) && value.$typeName !== type.typeName)) {
    throw new TypeError(`it must be a ${type.typeName}, or an object with its fields`);
  }
  return create(type, value as MessageInitShape<Desc>);
}

/** The library names the field before the first colon, and quotes its value after it. */
function withoutValues<T>(convert: () => T): T {
  try {
    return convert();
  } catch (error) {
    throw error instanceof UnreadableError ? error : new Error(errorText(error).split(': ', 1)[0]);
  }
}

/** A message takes at least two bytes and a value one, so a shorter body passes no limit. */
const SHORTEST_EXCESS = Math.min(2 * USUAL_LIMITS.containers, USUAL_LIMITS.values);

/** Throws an `UnreadableError` for a binary body that holds too much, without building any of its values. */
function checkLimits(type: DescMessage, bytes: Uint8Array): void {
  if (bytes.length >= SHORTEST_EXCESS) new Count(limitsFor(bytes.length)).message(type, bytes, 1);
}

class Count {
  private readonly totals = { values: 0, containers: 0 };

  constructor(private readonly limits: BodyLimits) {}

  /** `type` is `undefined` for a map's entry, whose field 2 holds a `mapValue`. */
  message(type: DescMessage | undefined, bytes: Uint8Array, depth: number, mapValue?: DescMessage): void {
    if (depth > 2 * MAX_DEPTH) throw malformed(`the body is nested more than ${MAX_DEPTH} levels deep`);
    if (type) this.add('containers', 1);
    const reader = new BinaryReader(bytes);
    while (reader.pos < reader.len) {
      const [number, wireType] = reader.tag();
      this.add('values', 1);
      // The fields of a group follow in place, up to its end tag.
      if (wireType === WireType.StartGroup) this.add('containers', 1);
      else if (wireType === WireType.LengthDelimited) {
        const field = type?.fields.find((candidate) => candidate.number === number);
        const content = reader.bytes();
        if (field) this.field(field, content, depth);
        else if (mapValue && number === 2) this.message(mapValue, content, depth + 1);
      } else if (wireType !== WireType.EndGroup) reader.skip(wireType, number);
    }
  }

  private field(field: DescField, content: Uint8Array, depth: number): void {
    if (field.fieldKind === 'map') this.message(undefined, content, depth + 1, field.message);
    else if (field.message) this.message(field.message, content, depth + 1);
    else if (field.fieldKind === 'list') this.add('values', packedCount(field.scalar, content));
  }

  private add(kind: 'values' | 'containers', count: number): void {
    if ((this.totals[kind] += count) > this.limits[kind])
      throw malformed(`the body ${excessOf(this.limits, kind)}`);
  }
}

/** `scalar` is `undefined` for an enum, which is a varint. */
function packedCount(scalar: ScalarType | undefined, content: Uint8Array): number {
  const { STRING, BYTES, DOUBLE, FIXED64, SFIXED64, FLOAT, FIXED32, SFIXED32 } = ScalarType;
  if (scalar === STRING || scalar === BYTES) return 0;
  if (scalar === DOUBLE || scalar === FIXED64 || scalar === SFIXED64) return content.length / 8;
  if (scalar === FLOAT || scalar === FIXED32 || scalar === SFIXED32) return content.length / 4;
  let count = 0;
  for (const byte of content) if (byte < 0x80) count++;
  return count;
}
