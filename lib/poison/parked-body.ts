import { isUtf8 } from 'node:buffer';
import {
  charsetOf,
  decodeText,
  decompress,
  decompressByHeader,
  isCharset,
} from '../messages/codecs/encodings.js';
import type { MessageProperties } from '../messages/message.js';
import { jsonMistake } from './json-mistake.js';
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
export function isSealed({ properties: { contentEncoding = '' } }: ParkedMessage): boolean {
  return /(^|[\s,])warren-/i.test(contentEncoding);
}

export function whyNotEditable(message: ParkedMessage): string | undefined {
  if (!isSealed(message)) return undefined;
  return `its body is encrypted or stored elsewhere (contentEncoding "${message.properties.contentEncoding}"); send a corrected message from the app, and purge this one`;
}

/** Why a body is not JSON, or `undefined` if it is. */
export function whyNotJson(text: string | undefined): string | undefined {
  if (text === undefined) return 'it is not UTF-8';
  const mistake = jsonMistake(text);
  return mistake && `it has a mistake: ${mistake}`;
}

/** Whether a handler would read the body as JSON. Many clients send JSON with no content type. */
export function isMeantAsJson(message: ParkedMessage): boolean {
  const { contentType } = message.properties;
  if (contentType && !/octet-stream/i.test(contentType)) return /[/+]json\b/i.test(contentType);
  const bytes = plainBody(message);
  const text = textOf(bytes, message.properties);
  return /^\s*[[{"]/.test(text ?? bytes.toString('utf8', 0, 64)) || whyNotJson(text) === undefined;
}

type Labels = Pick<MessageProperties, 'contentType' | 'contentEncoding'>;

const UTF8 = /^utf-?8$/i;
const COMPRESSION = /^((x-)?gzip|deflate)$/i;
const XML_ENCODING = /^(\ufeff?<\?xml[^>]{0,64}?encoding\s*=\s*["'])(?!utf-8["'])[\w.:-]+/i;

const encodingsOf = ({ contentEncoding = '' }: Labels): string[] => contentEncoding.match(/[^\s,:]+/g) ?? [];

/** The charset that a handler reads the body in. Spring and Celery put it in `contentEncoding`. */
function statedCharset(labels: Labels): string | undefined {
  return charsetOf(labels.contentType ?? '') ?? encodingsOf(labels).find(isCharset);
}

/** The charset that the declaration at the start of an XML document names, unless that is UTF-8. */
function declaredCharset(bytes: Buffer): string | undefined {
  const declaration = XML_ENCODING.exec(bytes.toString('latin1', 0, 128));
  return declaration?.[0].slice(declaration[1]?.length);
}

/**
 * An edited body with the labels that are true of it: it is not compressed, and text is UTF-8, whatever the old body
 * was. Other bytes are taken to be in the old charset. Gives `undefined` if that is UTF-8, which they are not.
 */
export function labelled(body: Buffer, old: Labels): { body: Buffer; labels: Labels } | undefined {
  const charset = statedCharset(old);
  // UTF-16 can pass for UTF-8, and differs from it by its zero bytes.
  const isText = isUtf8(body) && !(body.includes(0) && /^utf-?16/i.test(charset ?? ''));
  if (!isText && UTF8.test(charset ?? '')) return undefined;
  const relabel = (label: string): string => (isText && !UTF8.test(label) ? 'utf-8' : label);
  const encodings = encodingsOf(old)
    .filter((label) => !COMPRESSION.test(label))
    .map((label) => (isCharset(label) ? relabel(label) : label));
  const contentType = old.contentType?.replace(
    /(;\s*charset\s*=\s*"?)([^";\s]+)/i,
    (_, start: string, label: string) => start + relabel(label),
  );
  const isDeclared = isText && declaredCharset(body) !== undefined;
  return {
    body: isDeclared ? Buffer.from(body.toString().replace(XML_ENCODING, '$1UTF-8')) : body,
    labels: { contentType, contentEncoding: encodings.join(', ') || undefined },
  };
}
