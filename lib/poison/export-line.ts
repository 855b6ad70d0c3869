import { isUtf8 } from 'node:buffer';
import { isDeepStrictEqual } from 'node:util';
import { EXTRA_COPY_DEPTH, isPlainObject, MAX_TABLE_BYTES, tableBytes } from '../messages/field-table.js';
import type { MessageHeaders, MessageProperties } from '../messages/message.js';
import {
  exactHeaders,
  type ExactProperties,
  plainValue,
  PROPERTY_BYTES,
  type PropertyBytes,
  senderBytesOf,
  TEXT_PROPERTIES,
  textOrBytes,
  type TextProperty,
  type WireProperties,
} from '../messages/received-properties.js';
import { encodeValue } from '../messages/wire/table-writer.js';
import { errorText } from '../primitives/errors.js';
import { asciiJson, cutToBytes, MAX_SHORT_BYTES } from '../primitives/logging/text.js';
import {
  demand,
  fields,
  integer,
  oneOf,
  type OptionParser,
  satisfying,
  text,
} from '../primitives/option-parser.js';
import type { MessageContent, ParkedMessage } from './parked-message.js';

// Exports outlive deployments, so this is a storage format.

interface ExportedContent {
  properties?: MessageProperties;
  encoding?: 'utf8' | 'base64';
  body: string;
}

/** A message as plain JSON. */
export function exportedContent({ body, properties }: MessageContent): ExportedContent {
  const encoding = isUtf8(body) ? 'utf8' : 'base64';
  return { properties: exportedProperties(properties), encoding, body: body.toString(encoding) };
}

/** A header's bytes become `{ "!": "bytes", "value": base64 }`, like its other types. */
export function exportedProperties(properties: MessageProperties): MessageProperties {
  return { ...properties, headers: withBytesAsText(properties.headers ?? {}) };
}

function withBytesAsText(headers: MessageHeaders): MessageHeaders {
  return mapTable(headers, (value) =>
    Buffer.isBuffer(value) ? { '!': 'bytes', value: value.toString('base64') } : undefined,
  );
}

/** One line of printable ASCII. A raw U+FFFD in an export can therefore only come from damage to the file. */
export function toLine(message: ParkedMessage): string {
  const line = { ...exportedContent(message), exact: exportedExact(message.properties) };
  return asciiJson(JSON.stringify(line));
}

/** Throws an error that says what is wrong with the line, and never quotes its body. */
export function fromLine(line: string): MessageContent {
  if (line.includes('\0'))
    throw new Error('it is binary, or UTF-16 without a byte-order mark; save the file as UTF-8');
  if (line.includes('\ufffd')) throw new Error('it is not valid UTF-8; save the file as UTF-8');
  const value = parseJson(line);
  if (!isPlainObject(value)) throw new Error('it is not a JSON object; each line holds one message');
  const content = demand(contentParser, value, '', (problems) => new Error(problems.join('; ')));
  const { encoding, body } = content;
  const properties = withExactValues(content.properties ?? {}, content.exact);
  checkSizes(properties);
  return { properties, body: encoding === 'base64' ? fromBase64(body, 'body') : Buffer.from(body) };
}

/** Text that stands for bytes that are not UTF-8 is longer than those bytes, so sizes are checked last. */
function checkSizes(properties: ExactProperties): void {
  for (const name of TEXT_PROPERTIES) {
    const written = textOrBytes(properties[name] ?? '', name, properties[PROPERTY_BYTES] ?? {});
    if (Buffer.byteLength(written) > MAX_SHORT_BYTES)
      throw new Error(`properties.${name} must be at most 255 bytes`);
  }
  if (tableBytes(properties.headers ?? {}, 'properties.headers', -Infinity) > MAX_TABLE_BYTES) {
    throw new Error('properties.headers is larger than 64 KiB');
  }
}

function parseJson(line: string): unknown {
  try {
    return JSON.parse(line);
  } catch {
    throw new Error('it is not JSON; each line holds one whole message');
  }
}

function fromBase64(value: unknown, what: string): Buffer {
  const bytes = Buffer.from(String(value), 'base64');
  // Node skips what is not base64 without a word.
  if (bytes.toString('base64') !== value) throw new Error(`${what} is not base64`);
  return bytes;
}

/** Rewrites the values, at any depth, for which `replace` gives something. */
function mapTable(table: MessageHeaders, replace: (value: unknown) => unknown): MessageHeaders {
  const visit = (value: unknown): unknown => {
    const replaced = replace(value);
    if (replaced !== undefined) return replaced;
    if (Array.isArray(value)) return value.map(visit);
    if (!isPlainObject(value)) return value;
    // A table with a "!" key of its own comes wrapped, and that key states no type.
    const isWrapped = value['!'] === 'table' && isPlainObject(value.value);
    return isWrapped
      ? { '!': 'table', value: mapTable(value.value as MessageHeaders, replace) }
      : mapTable(value, replace);
  };
  return Object.fromEntries(Object.entries(table).map(([name, value]) => [name, visit(value)]));
}

/** Makes a parser of a function that throws its problem. */
function catching<T>(read: (value: unknown, path: string) => T): OptionParser<T> {
  return (value, path, problems) => {
    try {
      return read(value, path);
    } catch (error) {
      return void problems.push(errorText(error));
    }
  };
}

const headersParser = catching((value, path) => {
  if (!isPlainObject(value)) throw new Error(`${path} must be an object`);
  const headers = mapTable(value, (item) =>
    isPlainObject(item) && item['!'] === 'bytes' ? fromBase64(item.value, `a value in ${path}`) : undefined,
  );
  // A name that is not UTF-8 has grown as text, so its length is left to `checkSizes`.
  for (const [name, item] of Object.entries(headers)) {
    tableBytes({ [cutToBytes(name, MAX_SHORT_BYTES)]: item }, path, -EXTRA_COPY_DEPTH);
  }
  return headers;
});

const bytesParser = (min: number, max: number): OptionParser<Buffer> =>
  catching((value, path) => {
    const bytes = fromBase64(value, path);
    if (bytes.length < min || bytes.length > max) throw new Error(`${path} has a wrong number of bytes`);
    return bytes;
  });

const isTimestamp = (value: unknown): boolean =>
  typeof value === 'number' && Number.isInteger(value) && value >= 0 && value <= 2 ** 64;

function forEachText<T>(parser: OptionParser<T>): Record<TextProperty, OptionParser<T>> {
  const entries = TEXT_PROPERTIES.map((name) => [name, parser]);
  return Object.fromEntries(entries) as Record<TextProperty, OptionParser<T>>;
}

const contentParser = fields<ExportedContent & { exact?: ExactValues }>(
  {
    properties: fields<WireProperties>({
      ...forEachText(text),
      headers: headersParser,
      deliveryMode: integer(0, 255),
      priority: integer(0, 255),
      timestamp: satisfying('a whole number of at least 0', isTimestamp),
    }),
    encoding: oneOf('utf8', 'base64'),
    body: text,
    exact: fields<ExactValues>({
      headers: headersParser,
      properties: fields<PropertyBytes>({
        ...forEachText(bytesParser(0, MAX_SHORT_BYTES)),
        timestamp: bytesParser(8, 8),
      }),
    }),
  },
  'body',
);

/**
 * What an export line holds beside its plain `properties`, so that an import can write the sender's bytes again. An
 * import uses an exact value only while the plain one agrees with it.
 */
interface ExactValues {
  /** Only the headers whose plain value would be written in another type, or as other bytes. */
  headers?: MessageHeaders;
  properties?: PropertyBytes;
}

/** `undefined` when the plain values say everything, as they do for most messages. */
function exportedExact(message: MessageProperties): object | undefined {
  const differing = Object.entries(exactHeaders(message)).filter(
    ([name, value]) => !isDeepStrictEqual(value, message.headers?.[name]),
  );
  const headers = differing.length > 0 ? withBytesAsText(Object.fromEntries(differing)) : undefined;
  const sent = senderBytesOf(message)?.properties;
  const encoded = Object.entries(sent ?? {}).map(([name, bytes]) => [name, bytes.toString('base64')]);
  return (headers ?? sent) && { headers, properties: sent && Object.fromEntries(encoded) };
}

/** An exact value counts only while the plain one agrees with it, so a line can be edited without regard to them. */
function withExactValues(plain: MessageProperties, exact: ExactValues = {}): ExactProperties {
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
