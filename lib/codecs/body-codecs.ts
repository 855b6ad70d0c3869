import { RabbitError, refusal, UnreadableError } from '../message/errors.js';
import type { MessageProperties } from '../message/message.js';
import { errorText } from '../logging/text.js';
import { ignore, isThenable } from '../async/waiting.js';
import {
  type BodyFormat,
  BYTES_TYPE,
  type Codec,
  isJsonType,
  JSON_TYPE,
  mediaType,
  TEXT_TYPE,
} from './codec.js';
import { decompress, type PlainBody } from './content-encoding.js';
import { parseJson, writeJson } from './json-body.js';
import { charsetOf, decodeText } from './text-body.js';

export interface EncodedBody {
  readonly body: Buffer;
  readonly contentType: string;
}

/** Chooses a codec by content type: the schema's, then the user's, then JSON, text and bytes. */
export class BodyCodecs {
  constructor(
    private readonly custom: readonly Codec[],
    readonly maxBytes: number,
  ) {}

  /** Throws `INVALID_MESSAGE` or `TOO_LARGE`. Bytes are sent as they are, whatever the content type. */
  encode(value: unknown, stated: string | undefined, format: BodyFormat): EncodedBody {
    const contentType =
      stated ?? format.contentType ?? format.codecs?.[0]?.contentTypes[0] ?? naturalType(value);
    let body: Buffer;
    try {
      body = this.write(value, contentType, format);
    } catch (error) {
      if (error instanceof RabbitError) throw error;
      // Only the first line: the rest of a complaint about a cycle lists the payload's keys.
      const reason = errorText(error).split('\n', 1)[0];
      throw refusal('INVALID_MESSAGE', `The payload cannot be written as ${contentType}: ${reason}`);
    }
    if (body.length <= this.maxBytes) return { body, contentType };
    throw refusal('TOO_LARGE', `The body has ${body.length} bytes, and maxMessageBytes is ${this.maxBytes}`);
  }

  /** Throws an `UnreadableError` that names the cause. */
  decode(body: Buffer, properties: MessageProperties, format: BodyFormat): unknown {
    if (body.length > this.maxBytes) {
      throw malformed(`the body has ${body.length} bytes, and maxMessageBytes is ${this.maxBytes}`);
    }
    const { contentEncoding } = properties;
    const plain: PlainBody = contentEncoding
      ? decompress(body, contentEncoding, this.maxBytes)
      : { bytes: body };
    const form = format.contentType === undefined ? format.form : undefined;
    if (format.form === 'bytes') return plain.bytes;
    if (plain.unknown !== undefined)
      throw malformed(`the content encoding "${plain.unknown}" is not supported`);

    const contentType = format.contentType ?? (properties.contentType?.trim() || JSON_TYPE);
    const charset = charsetOf(contentType) ?? charsetOf(properties.contentType ?? '') ?? plain.charset;
    if (form === 'text') return decodeText(plain.bytes, charset);

    const media = mediaType(contentType);
    const codec = this.find(media, format);
    if (codec) return decodeWith(codec, plain.bytes, contentType);
    const isText = media.startsWith('text/');
    if (isJsonType(media) || (form === 'object' && (isText || media === BYTES_TYPE))) {
      return parseJson(decodeText(plain.bytes, charset));
    }
    if (isText || format.form === 'text') return decodeText(plain.bytes, charset);
    if (media === BYTES_TYPE) return plain.bytes;
    if (plain.bytes.length === 0) return undefined;
    throw malformed(
      `no codec reads "${media}"; add one to codecs, or take the payload as a Buffer or a String`,
    );
  }

  /** Whether a handler can be forced to read this content type. */
  reads(contentType: string, format: BodyFormat): boolean {
    const media = mediaType(contentType);
    const builtIn = isJsonType(media) || media.startsWith('text/') || media === BYTES_TYPE;
    return (
      builtIn || format.form === 'bytes' || format.form === 'text' || this.find(media, format) !== undefined
    );
  }

  private write(value: unknown, contentType: string, format: BodyFormat): Buffer {
    // Copied, since the message may wait in the buffer while the caller fills its bytes again.
    if (value instanceof Uint8Array) return Buffer.from(value);
    if (isThenable(value)) throw new TypeError('it is a promise; await it first');
    const media = mediaType(contentType);
    const codec = this.find(media, format);
    if (codec) return Buffer.from(synchronous(codec.encode(value)));
    if (isJsonType(media)) return writeJson(value);
    if (typeof value !== 'string') {
      throw new TypeError('no codec writes that type; add one to codecs, or send a Buffer or a string');
    }
    if (/^utf-?8$/i.test(charsetOf(contentType) ?? 'utf-8')) return Buffer.from(value);
    throw new TypeError('a string is sent as UTF-8; for another charset, send a Buffer');
  }

  private find(media: string, format: BodyFormat): Codec | undefined {
    if (format.codecs === undefined && this.custom.length === 0) return undefined;
    const serves = (codec: Codec): boolean => codec.contentTypes.some((type) => mediaType(type) === media);
    const exact = format.codecs?.find(serves) ?? this.custom.find(serves);
    // Where a codec has its own JSON form, the plain parser would misread a type such as application/x+json.
    return exact ?? (media !== JSON_TYPE && isJsonType(media) ? this.find(JSON_TYPE, format) : undefined);
  }
}

function naturalType(value: unknown): string {
  if (typeof value === 'string') return TEXT_TYPE;
  return value instanceof Uint8Array ? BYTES_TYPE : JSON_TYPE;
}

function decodeWith(codec: Codec, bytes: Buffer, contentType: string): unknown {
  try {
    return synchronous(codec.decode(bytes, contentType));
  } catch (error) {
    if (error instanceof UnreadableError) throw error;
    // Parsers tend to quote what they could not read.
    const reason = errorText(error).replace(/".*"/s, '"…"');
    throw malformed(`the body is not valid ${mediaType(contentType)}: ${reason}`);
  }
}

function synchronous<T>(result: T): T {
  if (!(result instanceof Promise)) return result;
  result.catch(ignore);
  throw new TypeError('the codec returned a promise, and must be synchronous');
}

function malformed(cause: string): UnreadableError {
  return new UnreadableError('malformed', cause);
}
