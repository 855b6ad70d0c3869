import { isUtf8 } from 'node:buffer';
import { charsetOf, isCharset } from '../messages/codecs/text-body.js';
import type { MessageProperties } from '../messages/message.js';

type Labels = Pick<MessageProperties, 'contentType' | 'contentEncoding'>;

const UTF8 = /^utf-?8$/i;
const COMPRESSION = /^((x-)?gzip|deflate)$/i;
const XML_ENCODING = /^(\ufeff?<\?xml[^>]{0,64}?encoding\s*=\s*["'])(?!utf-8["'])[\w.:-]+/i;

const encodingsOf = ({ contentEncoding = '' }: Labels): string[] => contentEncoding.match(/[^\s,:]+/g) ?? [];

/** The charset that a handler reads the body in. Spring and Celery put it in `contentEncoding`. */
export function statedCharset(labels: Labels): string | undefined {
  return charsetOf(labels.contentType ?? '') ?? encodingsOf(labels).find(isCharset);
}

/** The charset that the declaration at the start of an XML document names, unless that is UTF-8. */
export function declaredCharset(bytes: Buffer): string | undefined {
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
