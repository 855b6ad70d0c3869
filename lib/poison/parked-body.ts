import { isUtf8 } from 'node:buffer';
import { decompress, decompressByHeader } from '../codecs/content-encoding.js';
import type { ParkedMessage } from './parked-message.js';

const MAX_UNPACKED_BYTES = 16 * 1024 * 1024;

/** The body without its compression. One that does not decompress, which may be why it is parked, stays as it is. */
export function plainBody({ body, properties: { contentEncoding = '', headers } }: ParkedMessage): Buffer {
  try {
    const { bytes } = decompress(body, contentEncoding, MAX_UNPACKED_BYTES);
    if (isUtf8(bytes)) return bytes;
    return decompressByHeader(bytes, headers?.compression, MAX_UNPACKED_BYTES) ?? bytes;
  } catch {
    return body;
  }
}

/** The library's middleware marks a body that it has encrypted, or replaced by a reference to a store. */
export function whyNotEditable({ properties: { contentEncoding = '' } }: ParkedMessage): string | undefined {
  if (!/(^|[\s,])warren-/i.test(contentEncoding)) return undefined;
  return `its body is encrypted or stored elsewhere (contentEncoding "${contentEncoding}"); send a corrected message from the app, and purge this one`;
}

/** Why the bytes are not JSON, or `undefined` if they are. It never quotes them, as the parser's error does. */
export function whyNotJson(bytes: Buffer): string | undefined {
  if (!isUtf8(bytes)) return 'it is not UTF-8';
  const text = bytes.toString().replace(/^\ufeff/, '');
  try {
    JSON.parse(text);
    return undefined;
  } catch (error) {
    const position = /at position (\d+)/.exec((error as Error).message)?.[1];
    if (position === undefined) return 'it has a syntax error';
    const lines = text.slice(0, Number(position)).split('\n');
    return `it has a syntax error at line ${lines.length}, column ${(lines.at(-1) ?? '').length + 1}`;
  }
}

/** Whether a handler would read the body as JSON. Many clients send JSON with no content type. */
export function isMeantAsJson(message: ParkedMessage): boolean {
  const { contentType } = message.properties;
  if (contentType && !/octet-stream/i.test(contentType)) return /[/+]json\b/i.test(contentType);
  const bytes = plainBody(message);
  return /^\s*[[{"]/.test(bytes.toString('utf8', 0, 64)) || whyNotJson(bytes) === undefined;
}
