import { gunzipSync, inflateRawSync, inflateSync } from 'node:zlib';
import { UnreadableError } from '../message/errors.js';
import { isCharset } from './text-body.js';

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

function inflate(bytes: Buffer, label: string, maxOutputLength: number): Buffer {
  if (bytes.length === 0) return bytes;
  // "deflate" means the zlib format, but some clients send the bare stream.
  const hasZlibHeader =
    bytes.length > 1 && (bytes.readUInt8(0) & 0x0f) === 8 && bytes.readUInt16BE(0) % 31 === 0;
  const unpack = label === 'deflate' ? (hasZlibHeader ? inflateSync : inflateRawSync) : gunzipSync;
  try {
    return unpack(bytes, { maxOutputLength });
  } catch (error) {
    const tooLarge = (error as { code?: string }).code === 'ERR_BUFFER_TOO_LARGE';
    const cause = tooLarge
      ? `is larger than maxMessageBytes (${maxOutputLength}) when decompressed`
      : `is not valid ${label}`;
    throw new UnreadableError('malformed', `the body ${cause}`);
  }
}
