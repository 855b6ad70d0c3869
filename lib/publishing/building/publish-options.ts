import { DIRECT_REPLY_TO } from '../../broker/port.js';
import { isPlainObject, MAX_TABLE_BYTES, tableBytes } from '../../messages/field-table.js';
import { Header, type MessageHeaders, type MessageProperties } from '../../messages/message.js';
import { refusal } from '../../primitives/errors.js';
import {
  demand,
  duration,
  fields,
  flag,
  integer,
  name,
  oneOf,
  type OptionParser,
  satisfying,
  shortText,
} from '../../primitives/option-parser.js';

/** Leaves room for the headers that a trace, a retry or a parked copy adds. */
const MAX_USER_HEADER_BYTES = MAX_TABLE_BYTES - 1024;

export const headersParser: OptionParser<MessageHeaders> = satisfying('a plain object', isPlainObject);

const invalidMessage = (problems: string[]): Error => refusal('INVALID_MESSAGE', problems.join('; '));

const propertiesParser: OptionParser<MessageProperties> = fields<MessageProperties>({
  contentType: shortText,
  contentEncoding: shortText,
  headers: headersParser,
  deliveryMode: integer(1, 2),
  priority: integer(0, 255),
  correlationId: shortText,
  replyTo: shortText,
  expiration: satisfying(
    'a whole number of milliseconds, as a string',
    (value) => typeof value === 'string' && /^\d{1,10}$/.test(value) && Number(value) < 2 ** 32,
  ),
  messageId: shortText,
  timestamp: integer(0),
  type: shortText,
  userId: shortText,
  appId: shortText,
});

/** Throws for headers that AMQP cannot carry, or that the broker answers by closing the channel. */
export function checkHeaders(headers: MessageHeaders): void {
  const bytes = tableBytes(headers);
  if (bytes > MAX_USER_HEADER_BYTES) {
    throw refusal('TOO_LARGE', `The headers have ${bytes} bytes, and the limit is ${MAX_USER_HEADER_BYTES}`);
  }
  for (const key of ['CC', 'BCC']) {
    const keys = headers[key];
    if (keys === undefined || (Array.isArray(keys) && keys.every((item) => typeof item === 'string')))
      continue;
    throw refusal('INVALID_MESSAGE', `headers.${key} must be a list of routing keys`);
  }
}

/**
 * Gives `properties` in a form that is safe to write, or throws. The values in `known` are trusted, so only
 * what differs from them is checked. The headers are always checked, since they may have changed in place.
 */
export function checkedProperties(
  properties: MessageProperties,
  known: MessageProperties = {},
): MessageProperties {
  if (isUnchanged(properties, known)) {
    if (properties.headers) checkHeaders(properties.headers);
    return properties;
  }
  const result = { ...properties };
  let changed: Record<string, unknown> | undefined;
  for (const key in result) {
    const value = result[key as keyof MessageProperties];
    if (value !== known[key as keyof MessageProperties]) (changed ??= {})[key] = value;
  }
  if (changed) {
    const parsed = demand(propertiesParser, changed, 'properties', invalidMessage) as Record<string, unknown>;
    for (const key in changed) (result as Record<string, unknown>)[key] = parsed[key];
  }
  if (result.headers) checkHeaders(result.headers);
  return result;
}

/** The fields are named one by one, since a loop over their names costs more than the rest of a middleware's way. */
function isUnchanged(a: MessageProperties, b: MessageProperties): boolean {
  return (
    a.contentType === b.contentType &&
    a.contentEncoding === b.contentEncoding &&
    a.headers === b.headers &&
    a.deliveryMode === b.deliveryMode &&
    a.priority === b.priority &&
    a.correlationId === b.correlationId &&
    a.replyTo === b.replyTo &&
    a.expiration === b.expiration &&
    a.messageId === b.messageId &&
    a.timestamp === b.timestamp &&
    a.type === b.type &&
    a.userId === b.userId &&
    a.appId === b.appId &&
    Object.keys(a).length === Object.keys(b).length
  );
}

/** What a retried copy says about its way so far. On another message these headers would spend attempts or pick the handler. */
const HISTORY_HEADERS = [
  Header.republishCount,
  Header.firstFailureTime,
  Header.outageTime,
  Header.originalQueue,
  Header.originalExchange,
  Header.originalRoutingKey,
  Header.originalUserId,
  Header.originalDeath,
  Header.probeCount,
  Header.crashSuspect,
  Header.crashCount,
  Header.versionWaitMs,
];

/** What a pass through a wait queue leaves. The broker can take these headers for a cycle, and then drops the message. */
const WAIT_HEADERS = /^x-(death$|(first|last)-death-)/;
const WAIT_QUEUE = /\.wait\.\d+$/;

/**
 * Makes a new message start afresh when a handler passes `ctx.headers` on. A parked message keeps its history, which
 * tells where it belongs and spends no attempt. Changes `headers`, and returns them.
 */
export function dropHistory(headers: MessageHeaders): MessageHeaders {
  const diedIn = headers['x-first-death-queue'];
  if (typeof diedIn === 'string' && WAIT_QUEUE.test(diedIn))
    for (const name of Object.keys(headers)) if (WAIT_HEADERS.test(name)) delete headers[name];
  if (headers[Header.dueTime] !== undefined) delete headers[Header.dueTime];
  if (headers[Header.deliveryCount] !== undefined) delete headers[Header.deliveryCount];
  if (headers[Header.originalQueue] === undefined || headers[Header.poisonReason] !== undefined)
    return headers;
  for (const name of HISTORY_HEADERS) delete headers[name];
  return headers;
}

/** What any outgoing message takes. */
export interface MessageOptions {
  headers?: MessageHeaders;
  /** Default: a new UUID. A message that is sent again keeps its id. */
  messageId?: string;
  /** Default: that of the message being handled, else a new one. */
  correlationId?: string;
  /** 0 to 255. */
  priority?: number;
  /** Chooses the codec. Default: JSON for objects, text for strings, bytes for buffers. */
  contentType?: string;
  /** Labels a body that you encoded yourself. To have it compressed, use `compress`. */
  contentEncoding?: string;
  compress?: 'gzip';
  /** Default `true`; `false` for a call. */
  persistent?: boolean;
  type?: string;
  appId?: string;
  /** The broker refuses any but the connection's own user. */
  userId?: string;
  /** Seconds since 1970. Default: now. */
  timestamp?: number;
  /** Default: `publisher.timeoutMs`, or 30 000 for a call. */
  timeoutMs?: number;
  /** Ends the wait with `ABORTED`. A message that is already written may still arrive. */
  signal?: AbortSignal;
}

export interface PublishOptions extends MessageOptions {
  /** The broker drops the message when it has waited this long in a queue. */
  expirationMs?: number;
  /** Whether reaching no queue is a failure. Default `true`; `false` for `emit`. */
  mandatory?: boolean;
  /**
   * The queue to which an RPC handler sends its reply, with this message's `correlationId`. If that queue does not
   * exist, the handler parks the request.
   */
  replyTo?: string;
  /**
   * In an inbox handler, a saga's step or `outbox.transaction`, a message joins the database transaction and leaves
   * after its commit. `true` sends it at once, whatever becomes of the transaction.
   */
  immediate?: boolean;
}

export interface SendOptions extends PublishOptions {
  /**
   * Holds the message in the broker first. Rounded up by at most a quarter, and to at least 100. It cannot be combined
   * with `expirationMs`, and a waiting message cannot be cancelled.
   */
  delayMs?: number;
}

export const messageFields = {
  headers: headersParser,
  messageId: name,
  correlationId: name,
  priority: integer(0, 255),
  contentType: name,
  contentEncoding: name,
  compress: oneOf('gzip'),
  persistent: flag,
  type: shortText,
  appId: shortText,
  userId: name,
  timestamp: integer(0),
  timeoutMs: duration(1),
  signal: satisfying<AbortSignal>('an AbortSignal', (value) => value instanceof AbortSignal),
} as const;

const publishFields = {
  ...messageFields,
  expirationMs: integer(0, 2 ** 32 - 1),
  mandatory: flag,
  replyTo: name,
  immediate: flag,
};

export const publishOptionsParser: OptionParser<SendOptions> = fields<PublishOptions>(publishFields);
export const sendOptionsParser: OptionParser<SendOptions> = fields<SendOptions>({
  ...publishFields,
  delayMs: duration(0),
});

const NO_OPTIONS: SendOptions = {};

/** Checks the options of one message. Throws `INVALID_MESSAGE` with all their problems. */
export function readOptions(parser: OptionParser<SendOptions>, options: unknown): SendOptions {
  if (options === undefined) return NO_OPTIONS;
  const checked = demand(parser, options, 'options', invalidMessage);
  if (checked.compress && checked.contentEncoding) {
    throw refusal('INVALID_MESSAGE', 'options.compress sets contentEncoding; give one of the two');
  }
  if (checked.replyTo?.startsWith(DIRECT_REPLY_TO)) {
    throw refusal('INVALID_MESSAGE', 'options.replyTo must name a queue; for a direct reply, use rpc.call');
  }
  return checked;
}

/** As `readOptions`, for a message that its caller does not send, and so cannot time out, abort or hurry. */
export function readDeferredOptions(given: unknown, what: string): SendOptions {
  const options = readOptions(publishOptionsParser, given);
  if (options.timeoutMs === undefined && !options.signal && !options.immediate) return options;
  throw refusal('INVALID_MESSAGE', `A message ${what} takes no timeoutMs, signal or immediate of its own`);
}
