import {
  create,
  type DescMessage,
  fromBinary,
  fromJson,
  isMessage,
  type JsonValue,
  type MessageInitShape,
  type MessageShape,
  type Registry,
  toBinary,
  toJsonString,
} from '@bufbuild/protobuf';
import type { StandardSchemaV1 } from '@standard-schema/spec';
import { RabbitError, UnreadableError } from '../../primitives/errors.js';
import { errorText } from '../../primitives/logging/text.js';
import { isObject } from '../../primitives/option-parser.js';
import { BYTES_TYPE, type Codec, JSON_TYPE } from '../codecs/codec.js';
import { parseJson } from '../codecs/json-body.js';
import { charsetOf, decodeText } from '../codecs/text-body.js';
import { checkLimits } from './binary-limits.js';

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
 * A payload schema for a message type of `@bufbuild/protobuf`. It reads the binary and the JSON form, by content
 * type, and sends the binary one unless a `contentType` says otherwise. Unknown fields are no error.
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
