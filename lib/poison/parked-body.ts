import { isUtf8 } from 'node:buffer';
import { decompress, decompressByHeader } from '../messages/codecs/content-encoding.js';
import { decodeText } from '../messages/codecs/text-body.js';
import { declaredCharset, statedCharset } from './body-label.js';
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

/** Uncompressed bytes as a handler would read them, or `undefined` if they are not text in their charset. */
export function textOf(bytes: Buffer, properties: ParkedMessage['properties']): string | undefined {
  try {
    return decodeText(bytes, statedCharset(properties) ?? declaredCharset(bytes));
  } catch {
    // A wrong label may be why the message is parked.
    return isUtf8(bytes) ? bytes.toString() : undefined;
  }
}

/** The library's middleware marks a body that it has encrypted, or replaced by a reference to a store. */
export function whyNotEditable({ properties: { contentEncoding = '' } }: ParkedMessage): string | undefined {
  if (!/(^|[\s,])warren-/i.test(contentEncoding)) return undefined;
  return `its body is encrypted or stored elsewhere (contentEncoding "${contentEncoding}"); send a corrected message from the app, and purge this one`;
}

/** Why a body is not JSON, or `undefined` if it is. It never quotes the text, as the parser's error does. */
export function whyNotJson(text: string | undefined): string | undefined {
  if (text === undefined) return 'it is not UTF-8';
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
  const text = textOf(bytes, message.properties);
  return /^\s*[[{"]/.test(text ?? bytes.toString('utf8', 0, 64)) || whyNotJson(text) === undefined;
}
