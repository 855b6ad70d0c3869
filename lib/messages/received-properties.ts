import { inspect, isDeepStrictEqual } from 'node:util';
import { cutToBytes, MAX_SHORT_BYTES } from '../primitives/logging/text.js';
import { copyOfTable } from './field-table.js';
import { Header, type MessageHeaders, type MessageProperties } from './message.js';
import { afterName, findEntry, hasExtensionName, isContainer, valueEnd } from './wire/table-layout.js';
import { readExtensions, readTable, readValue } from './wire/table-reader.js';
import { encodeValue } from './wire/table-writer.js';

/** AMQP has one more property than the public type. `clusterId` is deprecated, and copies carry it on. */
export interface WireProperties extends MessageProperties {
  clusterId?: string;
}

export const TEXT_PROPERTIES = [
  'contentType',
  'contentEncoding',
  'correlationId',
  'replyTo',
  'expiration',
  'messageId',
  'type',
  'userId',
  'appId',
  'clusterId',
] as const;

export type TextProperty = (typeof TEXT_PROPERTIES)[number];

/** The bytes of properties that JavaScript cannot hold: text that is not UTF-8, or a timestamp above 2^53. */
export type PropertyBytes = Partial<Record<TextProperty | 'timestamp', Buffer>>;

/** What the sender wrote, where decoding loses something of it. */
interface SenderBytes {
  /** The entries of the header table, which have passed `checkLayout`. */
  readonly table: Buffer | undefined;
  readonly properties: PropertyBytes | undefined;
}

interface Received extends SenderBytes {
  /** Whether `headers` is still to be decoded from `table`. */
  isPending: boolean;
  headers: MessageHeaders | undefined;
  /** What `ownHeaders` has decoded while the rest was pending. */
  extensions: MessageHeaders | undefined;
}

/** A constructor that returns its argument makes that object the `this` of its subclass. */
// oxlint-disable-next-line typescript/no-extraneous-class
class SameObject {
  constructor(target: object) {
    return target;
  }
}

/** Keeps the sender's bytes in a private field of a plain object, where no spread, JSON or comparison sees them. */
class ReceivedField extends SameObject {
  readonly #received: Received;

  constructor(target: object, received: Received) {
    super(target);
    this.#received = received;
  }

  static of(target: object): Received | undefined {
    return #received in target ? target.#received : undefined;
  }
}

const NO_HEADERS: MessageHeaders = Object.freeze({});
const PLAIN_FIELD = { enumerable: true, configurable: true, writable: true } as const;

/** A proxy of the properties, or an object that inherits from them, has no private field and calls this instead. */
const FIND_RECEIVED = Symbol('received');

function receivedBehind(properties: object): Received {
  return ReceivedField.of(properties) ?? (Reflect.get(properties, FIND_RECEIVED) as () => Received)();
}

// All messages share these descriptors, and so V8 gives them all one shape.
const LAZY_HEADERS: PropertyDescriptor = {
  enumerable: true,
  configurable: true,
  get(this: object): MessageHeaders | undefined {
    const received = receivedBehind(this);
    if (received.isPending) received.headers = readTable(received.table as Buffer, 'plain');
    received.isPending = false;
    return received.headers;
  },
  set(this: object, headers: MessageHeaders | undefined): void {
    // An object that only inherits the headers must not change those of its prototype.
    if (Object.hasOwn(this, 'headers')) Object.assign(receivedBehind(this), { headers, isPending: false });
    else Object.defineProperty(this, 'headers', { value: headers, ...PLAIN_FIELD });
  },
};

/** Makes `console.log` show the headers, in place of `[Getter/Setter]`. */
const INSPECT_AS_DATA: PropertyDescriptor = {
  value(this: object): object {
    return { ...this };
  },
};

/** The properties of an incoming message: a plain object whose `headers`, unless few, are decoded when they are first read. */
export function receivedProperties(
  values: WireProperties,
  { table, properties }: SenderBytes,
): WireProperties {
  const received: Received = {
    table,
    properties,
    isPending: table !== undefined,
    headers: undefined,
    extensions: undefined,
  };
  if (table && isQuickToRead(table)) {
    values.headers = readTable(table, 'plain');
    received.isPending = false;
  }
  if (!received.isPending) return new ReceivedField(values, received) as object;
  // The keys keep the order of the wire, which is the order that JSON.stringify shows.
  const lazy: WireProperties = { contentType: values.contentType, contentEncoding: values.contentEncoding };
  Object.defineProperty(lazy, 'headers', LAZY_HEADERS);
  lazy.deliveryMode = values.deliveryMode;
  lazy.priority = values.priority;
  lazy.correlationId = values.correlationId;
  lazy.replyTo = values.replyTo;
  lazy.expiration = values.expiration;
  lazy.messageId = values.messageId;
  lazy.timestamp = values.timestamp;
  lazy.type = values.type;
  lazy.userId = values.userId;
  lazy.appId = values.appId;
  lazy.clusterId = values.clusterId;
  Object.defineProperty(lazy, FIND_RECEIVED, { value: (): Received => received });
  Object.defineProperty(lazy, inspect.custom, INSPECT_AS_DATA);
  return new ReceivedField(lazy, received) as object;
}

const MAX_QUICK = { bytes: 1024, entries: 5 };

/** A few plain values cost less to decode than the accessors cost to set up. A delivery decodes the `X-` entries anyway. */
function isQuickToRead(table: Buffer): boolean {
  if (table.length > MAX_QUICK.bytes) return false;
  let entries = 0;
  for (let at = 0; at < table.length;) {
    const tagAt = afterName(table, at);
    if (isContainer(table[tagAt])) return false;
    if (!hasExtensionName(table, at)) entries++;
    at = valueEnd(table, tagAt, table.length);
  }
  return entries <= MAX_QUICK.entries;
}

/** One header, without decoding the others. The name must be ASCII. */
export function headerOf(properties: MessageProperties, name: string): unknown {
  const received = ReceivedField.of(properties);
  if (!received?.isPending) return properties.headers?.[name];
  const table = received.table as Buffer;
  const tagAt = findEntry(table, name);
  return tagAt < 0 ? undefined : readValue(table, tagAt, 'plain');
}

/** Where to look up this library's own headers, whose names start with `X-`. The others stay undecoded. */
export function ownHeaders(properties: MessageProperties): MessageHeaders {
  const received = ReceivedField.of(properties);
  if (!received?.isPending) return properties.headers ?? NO_HEADERS;
  return (received.extensions ??= readExtensions(received.table as Buffer));
}

/** Whether the message has headers that nobody has read yet. */
export function hasUnreadHeaders(properties: MessageProperties): boolean {
  return ReceivedField.of(properties)?.isPending === true;
}

export function senderBytesOf(properties: MessageProperties): SenderBytes | undefined {
  return ReceivedField.of(properties);
}

/** `{ ...properties, headers }`, but the result still knows the sender's bytes, which a spread would leave behind. */
export function withHeaders(properties: MessageProperties, headers: MessageHeaders): MessageProperties {
  const copy = { ...properties, headers };
  const received = ReceivedField.of(properties);
  return received ? (new ReceivedField(copy, { ...received, isPending: false }) as object) : copy;
}

const HEADERS_OF_PROPERTIES: PropertyDescriptor = {
  enumerable: true,
  configurable: true,
  get(this: HeaderHolder): MessageHeaders {
    return this.properties.headers ?? NO_HEADERS;
  },
  set(this: HeaderHolder, value: MessageHeaders): void {
    Object.defineProperty(this, 'headers', { value, ...PLAIN_FIELD });
  },
};

interface HeaderHolder {
  readonly properties: MessageProperties;
  readonly headers: MessageHeaders;
}

/** Gives a context its own `headers`, which are those of its `properties`, without causing them to be decoded. */
export function exposeHeaders(holder: HeaderHolder, properties: MessageProperties): void {
  if (hasUnreadHeaders(properties)) Object.defineProperty(holder, 'headers', HEADERS_OF_PROPERTIES);
  else (holder as { headers: MessageHeaders }).headers = properties.headers ?? NO_HEADERS;
}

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
  if (!table) return copyOfTable(properties.headers ?? NO_HEADERS);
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
