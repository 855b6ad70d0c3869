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

const UTF8 = new TextDecoder('utf-8', { fatal: true });

/** `TextDecoder` drops the mark of the charset that it is given, but does not choose a charset by it. */
const BYTE_ORDER_MARKS = Object.entries({
  efbbbf: 'UTF-8',
  fffe0000: 'UTF-32',
  fffe: 'UTF-16LE',
  feff: 'UTF-16BE',
});

/** A byte-order mark comes before the stated charset. Bytes that do not fit are never replaced. */
export function decodeText(bytes: Buffer, stated?: string): string {
  const charset = markedCharset(bytes) ?? stated;
  const isKnown = charset !== undefined && isCharset(charset);
  try {
    if (isKnown) {
      // Outside a stream, some versions of Node read windows-1252 as Latin-1, which has no euro sign.
      const decoder = new TextDecoder(charset, { fatal: true });
      return decoder.decode(bytes, { stream: decoder.encoding === 'windows-1252' });
    }
    // An unknown label is usually another name for UTF-8. Zero bytes show a wider charset, which would be misread.
    if (charset === undefined || !bytes.includes(0)) return UTF8.decode(bytes);
  } catch {
    // The error below names the charset.
  }
  const hint = charset === undefined || isKnown ? '' : `, and the charset "${charset}" is unknown`;
  throw malformed(`the body is not valid ${isKnown ? charset : 'UTF-8'}${hint}`);
}

function markedCharset(bytes: Buffer): string | undefined {
  if (bytes.length < 2 || bytes[0]! < 0xef) return undefined;
  const start = bytes.toString('hex', 0, 4);
  return BYTE_ORDER_MARKS.find(([mark]) => start.startsWith(mark))?.[1];
}
