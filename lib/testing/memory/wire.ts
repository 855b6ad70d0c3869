import { isPlainObject } from '../../messages/field-table.js';
import type { MessageHeaders, WireMessage } from '../../messages/message.js';
import { plainValue } from '../../messages/received-properties.js';
import { RabbitError } from '../../primitives/errors.js';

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

// The library reads some of these texts, so they keep RabbitMQ's wording.

export const notFound = (what: string): RabbitError => new RabbitError('NOT_FOUND', `NOT_FOUND - no ${what}`);

export const accessRefused = (why: string): RabbitError =>
  new RabbitError('ACCESS_REFUSED', `ACCESS_REFUSED - ${why}`);

export const preconditionFailed = (why: string): RabbitError =>
  new RabbitError('PRECONDITION_FAILED', `PRECONDITION_FAILED - ${why}`);

export const locked = (what: string): RabbitError =>
  new RabbitError(
    'PRECONDITION_FAILED',
    `RESOURCE_LOCKED - cannot obtain exclusive access to locked ${what}`,
  );

/** Throws at the first setting in which a declaration differs from what exists. */
export function requireEquivalent(
  what: string,
  received: Record<string, unknown>,
  current: Record<string, unknown>,
): void {
  const show = (value: unknown): string => (value === undefined ? 'none' : `'${String(value as string)}'`);
  for (const key of Object.keys({ ...current, ...received })) {
    if (received[key] === current[key]) continue;
    throw preconditionFailed(
      `inequivalent arg '${key}' for ${what}: received ${show(received[key])} but current is ${show(current[key])}`,
    );
  }
}
