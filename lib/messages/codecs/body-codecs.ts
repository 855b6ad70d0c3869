import { isThenable } from '../../primitives/async.js';
import { errorText, ignore, RabbitError, refusal, UnreadableError } from '../../primitives/errors.js';
import type { Log } from '../../primitives/logging/log.js';
import type { MessageProperties } from '../message.js';
import { headerOf } from '../received-properties.js';
import { NOT_YET, type Scale, weighBody } from './body-limits.js';
import {
  type BodyFormat,
  BYTES_TYPE,
  type Codec,
  isJsonType,
  JSON_TYPE,
  malformed,
  mediaType,
  MIDDLEWARE_ENCODING_PREFIX,
  TEXT_TYPE,
} from './codec.js';
import { charsetOf, decodeText, decompress, decompressByHeader, type PlainBody } from './encodings.js';
import { parseJson, writeJson } from './json-body.js';
import type { LargeIntegers } from './json-text.js';

export interface EncodedBody {
  readonly body: Buffer;
  readonly contentType: string;
}

/** Chooses a codec by content type: the schema's, then the user's, then JSON, text and bytes. */
export class BodyCodecs {
  /** The handlers that have been warned about a rounded integer. */
  private readonly warned = new Set<string | undefined>();

  constructor(
    private readonly custom: readonly Codec[],
    readonly maxBytes: number,
    private readonly largeIntegers: LargeIntegers = 'refuse',
    private readonly log?: Log,
  ) {}

  /** Throws `INVALID_MESSAGE` or `TOO_LARGE`. Bytes are sent as they are, whatever the content type. */
  encode(
    value: unknown,
    stated: string | undefined,
    format: BodyFormat,
    maxBytes: number = this.maxBytes,
  ): EncodedBody {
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
    if (body.length <= maxBytes) return { body, contentType };
    throw refusal('TOO_LARGE', `The body has ${body.length} bytes, and maxMessageBytes is ${maxBytes}`);
  }

  /**
   * Throws an `UnreadableError` that names the cause. A body that `incoming` middleware gave may be larger than
   * `maxMessageBytes`, so its caller passes a `maxBytes` of its own.
   */
  decode(
    body: Buffer,
    properties: MessageProperties,
    format: BodyFormat,
    maxBytes: number = this.maxBytes,
    scale?: Scale,
  ): unknown {
    if (body.length > maxBytes)
      throw malformed(`the body has ${body.length} bytes, and maxMessageBytes is ${maxBytes}`);
    try {
      return this.read(body, properties, format, maxBytes, scale);
    } catch (error) {
      if (error === NOT_YET) throw error;
      // Anyone may use a header of this name, so it counts only for a body that cannot be read as it is.
      const unpacked = decompressByHeader(body, headerOf(properties, 'compression'), maxBytes);
      if (!unpacked) throw error;
      return this.read(unpacked, properties, format, maxBytes, scale);
    }
  }

  /** For a body that `decode` gave as bytes or text because of its label: a function that reads it as JSON instead. */
  jsonReader(
    decoded: unknown,
    body: Buffer,
    properties: MessageProperties,
    format: BodyFormat,
  ): (() => unknown) | undefined {
    if (typeof decoded !== 'string' && !Buffer.isBuffer(decoded)) return undefined;
    const media = mediaType(format.contentType ?? properties.contentType ?? '');
    if (format.form !== undefined || this.find(media, format)) return undefined;
    if (isJsonType(media) || !isTextOrBytes(media)) return undefined;
    return () =>
      this.decode(body, properties, { ...format, form: 'object' }, Math.max(this.maxBytes, body.length));
  }

  private read(
    body: Buffer,
    properties: MessageProperties,
    format: BodyFormat,
    maxBytes: number,
    scale: Scale | undefined,
  ): unknown {
    const { contentEncoding } = properties;
    if (contentEncoding?.startsWith(MIDDLEWARE_ENCODING_PREFIX)) {
      const remedy = 'add the middleware that the sender uses, encrypt or claimCheck, in the same order';
      throw malformed(`the content encoding "${contentEncoding}" was not undone; ${remedy}`);
    }
    const plain: PlainBody = contentEncoding ? decompress(body, contentEncoding, maxBytes) : { bytes: body };
    const form = format.contentType === undefined ? format.form : undefined;
    if (format.form === 'bytes') return plain.bytes;
    // A handler that forces a content type has said not to trust the message's labels.
    if (plain.unknown !== undefined && format.contentType === undefined)
      throw malformed(`the content encoding "${plain.unknown}" is not supported`);

    const contentType = format.contentType ?? (properties.contentType?.trim() || JSON_TYPE);
    const charset = charsetOf(contentType) ?? charsetOf(properties.contentType ?? '') ?? plain.charset;
    if (form === 'text') return decodeText(plain.bytes, charset);

    const media = mediaType(contentType);
    const codec = this.find(media, format);
    if (scale) weighBody(plain.bytes, codec !== undefined && !isJsonType(media), scale);
    if (codec) return decodeWith(codec, plain.bytes, contentType);
    if (isJsonType(media) || (form === 'object' && isTextOrBytes(media))) {
      return parseJson(decodeText(plain.bytes, charset), this.largeIntegers, maxBytes, () =>
        this.warnOfRounding(format),
      );
    }
    if (media.startsWith('text/') || format.form === 'text') return decodeText(plain.bytes, charset);
    if (media === BYTES_TYPE) return plain.bytes;
    if (plain.bytes.length === 0) return undefined;
    throw malformed(
      `no codec reads "${media}"; add one to codecs, or take the payload as a Buffer or a String`,
    );
  }

  /** Whether a handler can be forced to read this content type. */
  canDecode(contentType: string, format: BodyFormat): boolean {
    if (format.form === 'bytes' || format.form === 'text') return true;
    const media = mediaType(contentType);
    return isJsonType(media) || isTextOrBytes(media) || this.find(media, format) !== undefined;
  }

  private warnOfRounding({ owner }: BodyFormat): void {
    if (this.warned.has(owner)) return;
    this.warned.add(owner);
    this.log?.warn(
      `${owner ?? 'The app'} got a JSON integer beyond 2^53 - 1, which lost digits as a number. ` +
        "To keep them, set largeIntegers to 'bigint' or 'string'. This is logged once.",
    );
  }

  private write(value: unknown, contentType: string, format: BodyFormat): Buffer {
    // Copied, since the message may wait in the buffer while the caller fills its bytes again.
    if (value instanceof Uint8Array) return Buffer.from(value);
    if (isThenable(value)) throw new TypeError('it is a promise; await it first');
    const media = mediaType(contentType);
    const codec = this.find(media, format);
    if (codec) return Buffer.from(synchronous(codec.encode(value)));
    if (isJsonType(media)) return writeJson(value, this.largeIntegers, this.maxBytes);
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

function isTextOrBytes(media: string): boolean {
  return media.startsWith('text/') || media === BYTES_TYPE;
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
