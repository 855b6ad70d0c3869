import type { MessageProperties } from '../message.js';

const VERSION_HEADER = 'X-Schema-Version';

/**
 * What AES-GCM authenticates besides the body: the fields that decide how the body is read, and the headers that
 * the user binds. The route is left out, since retried and parked copies change it. This is a storage format.
 */
export function authenticatedData(
  keyId: string,
  properties: MessageProperties,
  boundHeaders: readonly string[],
): Buffer {
  const { messageId, contentType, contentEncoding, headers = {} } = properties;
  const bound = [VERSION_HEADER, ...boundHeaders.toSorted()].map((name) => [
    name,
    Object.hasOwn(headers, name) ? canonical(headers[name]) : null,
  ]);
  const fields = [keyId, messageId, contentType, contentEncoding].map((field) =>
    canonical(field || undefined),
  );
  return Buffer.from(JSON.stringify([...fields, bound]));
}

/** The same for a value as the sender stated it and as the receiver reads it, and different for any two others. */
function canonical(value: unknown): unknown {
  if (value === undefined) return null;
  // A lone surrogate arrives as U+FFFD.
  if (typeof value === 'string') return Buffer.from(value).toString();
  // A large integer travels as a long, and arrives with all its digits, where String would end it with zeros.
  if (Number.isInteger(value) && Math.abs(value as number) <= 2 ** 63)
    return canonical(BigInt(value as number));
  if (typeof value === 'number' || typeof value === 'bigint') return { number: String(value) };
  if (value === null) return { null: true };
  if (typeof value !== 'object') return value;
  if (Buffer.isBuffer(value)) return { bytes: value.toString('base64') };
  if (Array.isArray(value)) return value.map(canonical);
  const { '!': type, value: stated } = value as { '!'?: unknown; value?: unknown };
  // A value that states its AMQP type may arrive bare, a float arrives rounded, and a long may be text.
  if (type === 'float') return canonical(Math.fround(Number(stated)));
  if (type !== undefined) return typeof stated === 'string' ? { number: stated } : canonical(stated);
  const entries = Object.entries(value).filter(([, item]) => item !== undefined);
  return { table: entries.sort(([a], [b]) => (a < b ? -1 : 1)).map(([key, item]) => [key, canonical(item)]) };
}
