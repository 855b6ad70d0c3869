import { plainValue } from '../../messages/exact-properties.js';
import { isPlainObject } from '../../messages/field-table.js';
import type { MessageHeaders, WireMessage } from '../../messages/message.js';

/** A message as the other end of a socket would read it. It shares nothing with the original. */
export function transmit({ exchange, routingKey, body, properties }: WireMessage): WireMessage {
  const headers = transmitTable(properties.headers ?? {});
  return { exchange, routingKey, body: Buffer.from(body), properties: { ...properties, headers } };
}

export function transmitTable(table: MessageHeaders): MessageHeaders {
  const entries = Object.entries(table).filter(([, value]) => value !== undefined);
  return Object.fromEntries(entries.map(([key, value]) => [key, transmitValue(value)]));
}

export function withHeaders(message: WireMessage, added: MessageHeaders): WireMessage {
  const { properties } = message;
  return { ...message, properties: { ...properties, headers: { ...properties.headers, ...added } } };
}

function transmitValue(value: unknown): unknown {
  if (Buffer.isBuffer(value)) return Buffer.from(value);
  if (Array.isArray(value)) return value.map(transmitValue);
  if (!isPlainObject(value)) return value;
  // A stated type is read back as a plain value, unless JavaScript has none for it.
  const type = value['!'];
  if (type === undefined || type === 'timestamp' || type === 'decimal') return transmitTable(value);
  if (type === 'encoded') return plainValue(value);
  if (type === 'table') return transmitTable(value.value as MessageHeaders);
  return type === 'float' ? Math.fround(value.value as number) : Number(value.value);
}
