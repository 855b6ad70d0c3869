import { isDeepStrictEqual } from 'node:util';
import {
  type ExactProperties,
  exactHeaders,
  plainValue,
  PROPERTY_BYTES,
} from '../messages/exact-properties.js';
import type { MessageHeaders, MessageProperties } from '../messages/message.js';
import { type PropertyBytes, senderBytesOf } from '../messages/received-properties.js';
import { encodeValue } from '../messages/wire/table-writer.js';

/** What an export line holds beside its plain `properties`, so that an import can write the sender's bytes again. */
export interface ExactValues {
  /** Only the headers whose plain value would be written in another type, or as other bytes. */
  headers?: MessageHeaders;
  properties?: PropertyBytes;
}

/** `undefined` when the plain values say everything, as they do for most messages. */
export function exactValuesOf(message: MessageProperties): ExactValues | undefined {
  const differing = Object.entries(exactHeaders(message)).filter(
    ([name, value]) => !isDeepStrictEqual(value, message.headers?.[name]),
  );
  const headers = differing.length > 0 ? Object.fromEntries(differing) : undefined;
  const properties = senderBytesOf(message)?.properties;
  return (headers ?? properties) && { headers, properties };
}

/** An exact value counts only while the plain one agrees with it, so a line can be edited without regard to them. */
export function withExactValues(plain: MessageProperties, exact: ExactValues = {}): ExactProperties {
  const restored: ExactProperties = { ...plain };
  if (exact.properties) restored[PROPERTY_BYTES] = exact.properties;
  const { headers = {} } = exact;
  const restore = ([name, value]: [string, unknown]): [string, unknown] => {
    const agrees =
      Object.hasOwn(headers, name) && encodeValue(plainValue(headers[name])).equals(encodeValue(value));
    return [name, agrees ? headers[name] : value];
  };
  if (plain.headers) restored.headers = Object.fromEntries(Object.entries(plain.headers).map(restore));
  return restored;
}
