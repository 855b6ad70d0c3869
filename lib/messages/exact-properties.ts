import { isDeepStrictEqual } from 'node:util';
import { cutToBytes, MAX_SHORT_BYTES } from '../primitives/logging/text.js';
import { Header, type MessageHeaders, type MessageProperties } from './message.js';
import {
  hasUnreadHeaders,
  headerOf,
  type PropertyBytes,
  senderBytesOf,
  type TextProperty,
  type WireProperties,
} from './received-properties.js';
import { findEntry } from './wire/table-layout.js';
import { readTable, readValue } from './wire/table-reader.js';
import { encodeValue } from './wire/table-writer.js';

/** An enumerable symbol, so that it survives a spread and stays out of JSON. */
export const PROPERTY_BYTES: unique symbol = Symbol.for('nestjs-warren.property-bytes');

/** Properties that are written as the bytes in which they arrived. */
export interface ExactProperties extends WireProperties {
  /** Each of these is written in place of its property, unless that property has been changed since. */
  [PROPERTY_BYTES]?: PropertyBytes;
}

/**
 * A copy of an incoming message's properties to publish again. Its headers state their types, as in
 * `{ '!': 'long', value: 5 }`, so read values from the original. A header that was changed since it arrived
 * keeps its new value.
 */
export function exactProperties(
  properties: MessageProperties,
): ExactProperties & { headers: MessageHeaders } {
  const exact: ExactProperties & { headers: MessageHeaders } = {
    ...properties,
    headers: exactHeaders(properties),
  };
  const bytes = senderBytesOf(properties)?.properties;
  if (bytes) exact[PROPERTY_BYTES] = bytes;
  return exact;
}

export function exactHeaders(properties: MessageProperties): MessageHeaders {
  const table = senderBytesOf(properties)?.table;
  if (!table) return { ...properties.headers };
  const exact = readTable(table, 'exact');
  if (hasUnreadHeaders(properties)) return exact;
  const sent = readTable(table, 'plain');
  return Object.fromEntries(
    Object.entries(properties.headers ?? {}).map(([name, value]) => [
      name,
      Object.hasOwn(sent, name) && isUnchanged(value, sent[name]) ? exact[name] : value,
    ]),
  );
}

/** One header as `exactHeaders` gives it. The name must be ASCII. */
export function exactHeaderOf(properties: MessageProperties, name: string): unknown {
  const value = headerOf(properties, name);
  const table = senderBytesOf(properties)?.table;
  const tagAt = table && value !== undefined ? findEntry(table, name) : -1;
  if (!table || tagAt < 0) return value;
  const isAsSent = hasUnreadHeaders(properties) || isUnchanged(value, readValue(table, tagAt, 'plain'));
  return isAsSent ? readValue(table, tagAt, 'exact') : value;
}

function isUnchanged(value: unknown, sent: unknown): boolean {
  try {
    return value === sent || isDeepStrictEqual(value, sent);
  } catch {
    // The value is nested too deeply to compare, and so also too deeply to write.
    return false;
  }
}

/** The value that a receiver reads where this one was written. */
export function plainValue(exact: unknown): unknown {
  return readValue(encodeValue(exact), 0, 'plain');
}

/** Makes the ids that a reply repeats from its request be written as the bytes in which they came. */
export function echoIdBytes(request: MessageProperties, reply: ExactProperties): void {
  const bytes = senderBytesOf(request)?.properties;
  const id = request.correlationId === undefined ? bytes?.messageId : bytes?.correlationId;
  if (id) reply[PROPERTY_BYTES] = { correlationId: id };
  const { headers } = reply;
  const echoed = headers?.[Header.requestId];
  if (headers && echoed !== undefined && echoed === headerOf(request, Header.requestId)) {
    headers[Header.requestId] = exactHeaderOf(request, Header.requestId);
  }
}

/** What to write for a text property: the sender's bytes while the text still stands for them. */
export function textOrBytes(text: string, name: TextProperty, kept: PropertyBytes): string | Buffer {
  const bytes = kept[name];
  if (!bytes) return text;
  // Each byte that is not UTF-8 grows to three when it is decoded, so the text may have been cut to fit.
  const decoded = bytes.toString();
  return text === decoded || text === cutToBytes(decoded, MAX_SHORT_BYTES) ? bytes : text;
}
