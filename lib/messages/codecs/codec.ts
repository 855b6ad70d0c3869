import { UnreadableError } from '../../primitives/errors.js';

/** Turns values into bytes and back, for some content types. A `Buffer` payload passes no codec. */
export interface Codec {
  /** Media types without parameters, such as `application/msgpack`. Case does not matter. */
  readonly contentTypes: readonly string[];
  /** A throw fails the publish with `INVALID_MESSAGE`. */
  encode(value: unknown): Uint8Array;
  /** A throw makes the message malformed. `contentType` is the message's own, with its parameters. */
  decode(bytes: Buffer, contentType: string): unknown;
}

export const JSON_TYPE = 'application/json';
export const TEXT_TYPE = 'text/plain';
export const BYTES_TYPE = 'application/octet-stream';

/** The middleware that we ship starts `contentEncoding` with this, to mark a body that is not the payload's own. */
export const MIDDLEWARE_ENCODING_PREFIX = 'warren-';

/** What a handler's payload type, or a contract, asks of the body. */
export interface BodyFormat {
  /** `bytes` and `text` ignore the content type. `object` also reads JSON that is labelled as text or bytes. */
  readonly form?: 'bytes' | 'text' | 'object';
  /** Used whatever the message says. */
  readonly contentType?: string;
  /** The schema's own, which come before the module's. */
  readonly codecs?: readonly Codec[];
  /** The name of the handler that reads with this format, for a warning. */
  readonly owner?: string;
}

export function mediaType(contentType: string): string {
  if (contentType === JSON_TYPE) return JSON_TYPE;
  return (contentType.split(';', 1)[0] ?? '').trim().toLowerCase();
}

export function isJsonType(media: string): boolean {
  return media === JSON_TYPE || media === 'text/json' || media.endsWith('+json');
}

export function malformed(cause: string): UnreadableError {
  return new UnreadableError('malformed', cause);
}
