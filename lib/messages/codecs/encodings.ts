import { isUtf8 } from 'node:buffer';
import { brotliDecompressSync, gunzipSync, inflateRawSync, inflateSync } from 'node:zlib';
import { JSON_TYPE, malformed } from './codec.js';

export interface PlainBody {
  readonly bytes: Buffer;
  /** Spring and Celery put a charset in `contentEncoding`. */
  readonly charset?: string;
  /** An encoding that could not be undone. */
  readonly unknown?: string;
}

/** Undoes `contentEncoding`, giving up as soon as the result passes `maxBytes`. */
export function decompress(body: Buffer, contentEncoding: string, maxBytes: number): PlainBody {
  const labels = contentEncoding.toLowerCase().split(/[\s,:]+/);
  let bytes = body;
  let charset: string | undefined;
  for (const label of labels.reverse()) {
    if (label === 'gzip' || label === 'x-gzip' || label === 'deflate')
      bytes = inflate(bytes, label, maxBytes);
    else if (isCharset(label)) charset = label;
    else if (!['', 'identity', 'binary', '8bit'].includes(label)) return { bytes, unknown: label };
  }
  return { bytes, charset };
}

/** What kombu, and so Celery, writes in its `compression` header. Its "gzip" is the zlib format. */
const KOMBU_COMPRESSIONS = new Map<unknown, string>([
  ['application/x-gzip', 'deflate'],
  ['application/x-brotli', 'brotli'],
]);

/** Whether the value of a `compression` header is kombu's. An app may use that name for something else. */
export const isKombuCompression = (value: unknown): value is string =>
  typeof value === 'string' && value.startsWith('application/');

/** Undoes the compression that kombu's header names. Gives `undefined` when the header is not kombu's. */
export function decompressByHeader(body: Buffer, compression: unknown, maxBytes: number): Buffer | undefined {
  const label = KOMBU_COMPRESSIONS.get(compression);
  if (label !== undefined)
    return inflate(body, label === 'deflate' && body[0] === 0x1f ? 'gzip' : label, maxBytes);
  if (!isKombuCompression(compression)) return undefined;
  throw malformed(`the compression "${compression}" is not supported; a middleware can undo it`);
}

function inflate(bytes: Buffer, label: string, maxOutputLength: number): Buffer {
  if (bytes.length === 0) return bytes;
  // "deflate" means the zlib format, but some clients send the bare stream.
  const hasZlibHeader =
    bytes.length > 1 && (bytes.readUInt8(0) & 0x0f) === 8 && bytes.readUInt16BE(0) % 31 === 0;
  const inflateEither = hasZlibHeader ? inflateSync : inflateRawSync;
  const unpack = { deflate: inflateEither, brotli: brotliDecompressSync }[label] ?? gunzipSync;
  try {
    return unpack(bytes, { maxOutputLength });
  } catch (error) {
    const tooLarge = (error as { code?: string }).code === 'ERR_BUFFER_TOO_LARGE';
    const cause = tooLarge
      ? `is larger than maxMessageBytes (${maxOutputLength}) when decompressed`
      : `is not valid ${label}`;
    throw malformed(`the body ${cause}`);
  }
}

export function charsetOf(contentType: string): string | undefined {
  // The comparison spares most messages the search.
  if (contentType === JSON_TYPE || !contentType.includes(';')) return undefined;
  return /;\s*charset\s*=\s*"?([^";\s]+)/i.exec(contentType)?.[1];
}

export function isCharset(label: string): boolean {
  try {
    return new TextDecoder(label).encoding !== '';
  } catch {
    return false;
  }
}

/** A byte-order mark comes before the stated charset. Bytes that do not fit are never replaced. */
export function decodeText(bytes: Buffer, charset?: string): string {
  const marked = bytes[0] === 0xef && bytes[1] === 0xbb && bytes[2] === 0xbf;
  const label = marked ? undefined : (utf16Order(bytes) ?? charset);
  if (label === undefined || !isCharset(label)) {
    const text = marked ? bytes.toString('utf8', 3) : bytes.toString();
    // Bad bytes read as U+FFFD, so only a text that has one needs the second pass.
    if (!text.includes('\uFFFD') || isUtf8(bytes)) return text;
    const hint = label === undefined ? '' : `, and the charset "${label}" is unknown`;
    throw malformed(`the body is not valid UTF-8${hint}`);
  }
  try {
    return new TextDecoder(label, { fatal: true }).decode(bytes);
  } catch {
    throw malformed(`the body is not valid ${label}`);
  }
}

function utf16Order(bytes: Buffer): string | undefined {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le';
  return bytes[0] === 0xfe && bytes[1] === 0xff ? 'utf-16be' : undefined;
}
