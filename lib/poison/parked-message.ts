import { createHash, createHmac } from 'node:crypto';
import { republishable } from '../consuming/settlement/copy.js';
import { isPlainObject, MAX_TABLE_BYTES, tableBytes } from '../messages/field-table.js';
import {
  Header,
  type MessageHeaders,
  type MessageProperties,
  type WireMessage,
} from '../messages/message.js';
import { exactHeaders, withHeaders } from '../messages/received-properties.js';
import { BUILT_IN_REDACTOR, type Redactor } from '../primitives/logging/redactor.js';
import { isObject } from '../primitives/option-parser.js';

/** A message in a poison queue. What its headers do not say is `undefined`. */
export interface ParkedMessage {
  readonly messageId: string | undefined;
  /** The queue where it failed. */
  readonly queue: string | undefined;
  /** Where it was first published. */
  readonly exchange: string | undefined;
  readonly routingKey: string | undefined;
  /** A `PoisonReason`; the broker's reason, such as `rejected`, if the broker dead-lettered it; else `unknown`. */
  readonly reason: string;
  readonly error: string | undefined;
  readonly parkedAt: Date | undefined;
  readonly properties: MessageProperties;
  readonly body: Buffer;
}

/** What is copied of a message. Its route is in its headers. */
export type MessageContent = Pick<WireMessage, 'body' | 'properties'>;

/** What a parked copy says about its error, besides the error's own text. */
export interface FailureDetails {
  readonly errorClass: string | undefined;
  /** The error's chain of causes, outermost first. */
  readonly errorCauses: readonly string[];
  readonly stack: string | undefined;
  readonly handler: string | undefined;
}

/** Names the scan that last renewed a parked message. */
export const SCAN_HEADER = 'X-Poison-Scan';

const FAILURE_HEADERS = /^X-(Poison-.*|Republish-Count|Discarded-Time|Crash-Suspect)$/;
const DEATH_HEADERS = /^x-(death$|(first|last)-death-)/;
/** Looking at the poison queue leaves these, and they say nothing about the message. */
const LOOK_HEADERS = /^(x-(delivery|acquired)-count|X-Poison-Scan)$/;

const text = (value: unknown): string | undefined => (typeof value === 'string' ? value : undefined);
const first = (list: unknown): unknown => (Array.isArray(list) ? list[0] : undefined);

function headersWhere({ headers = {} }: MessageProperties, keep: (name: string) => boolean): MessageHeaders {
  return Object.fromEntries(Object.entries(headers).filter(([name]) => keep(name)));
}

export function readParked({ body, properties }: MessageContent): ParkedMessage {
  const headers = headersWhere(properties, (name) => !LOOK_HEADERS.test(name));
  const latest = first(headers['x-death']);
  const death = isObject(latest) && headers[Header.poisonReason] === undefined ? latest : {};
  const queue = text(death.queue) ?? text(headers[Header.originalQueue]);
  const route = (headers[Header.originalQueue] ?? queue) === queue ? headers : {};
  const diedAt = isObject(death.time) ? Number(death.time.value) * 1000 : NaN;
  const parkedAt = new Date(text(headers[Header.discardedTime]) ?? diedAt);
  return {
    messageId: properties.messageId,
    queue,
    exchange: text(route[Header.originalExchange]) ?? text(death.exchange),
    routingKey: text(route[Header.originalRoutingKey]) ?? text(first(death['routing-keys'])),
    reason: text(headers[Header.poisonReason]) ?? text(death.reason) ?? 'unknown',
    error: text(headers[Header.poisonError]),
    parkedAt: Number.isNaN(parkedAt.getTime()) ? undefined : parkedAt,
    properties: withHeaders(properties, headers),
    body,
  };
}

export function failureDetails({ properties: { headers = {} } }: ParkedMessage): FailureDetails {
  return {
    errorClass: text(headers[Header.poisonErrorClass]),
    errorCauses: text(headers[Header.poisonCauses])?.split('\n') ?? [],
    stack: text(headers[Header.poisonStack]),
    handler: text(headers[Header.poisonHandler]),
  };
}

/** The properties of a copy that goes into a poison queue, and keeps every header about its failure. */
export function parkedProperties(properties: MessageProperties): MessageProperties {
  const copy = republishable(properties);
  Object.assign(
    copy.headers,
    headersWhere({ headers: exactHeaders(properties) }, (name) => DEATH_HEADERS.test(name)),
  );
  return withRoomFor(copy, { [Header.originalUserId]: properties.userId });
}

/** The properties of the copy by which a scan replaces a message that stays parked. */
export function renewedProperties(properties: MessageProperties, scanId: string): MessageProperties {
  return withRoomFor(parkedProperties(properties), { [SCAN_HEADER]: scanId });
}

/** The properties of a copy that starts afresh in `queue`, and still names the route that picks its handler. */
export function replayedProperties(message: ParkedMessage, queue: string): MessageProperties {
  const copy = republishable(message.properties);
  for (const name of Object.keys(copy.headers)) if (FAILURE_HEADERS.test(name)) delete copy.headers[name];
  return withRoomFor(copy, {
    [Header.originalQueue]: queue,
    [Header.originalExchange]: message.exchange,
    [Header.originalRoutingKey]: message.routingKey,
    [Header.originalUserId]: message.properties.userId,
  });
}

function withRoomFor(copy: MessageProperties, additions: MessageHeaders): MessageProperties {
  const known = Object.entries(additions).filter(([, value]) => value !== undefined);
  const headers = { ...copy.headers, ...Object.fromEntries(known) };
  return tableBytes(headers, 'headers', -Infinity) <= MAX_TABLE_BYTES ? { ...copy, headers } : copy;
}

/** Another client's header can hold a far longer error than ours do. Its start is enough to group it by. */
const MAX_PATTERN_INPUT = 2048;
/** The headers that a copy of a parked message may gain or lose on its way into the poison queue. */
const UNSTABLE_HEADER =
  /^(B?CC|X-Original-User-Id|X-Due-Time|x-(first-|last-)?death.*|x-stream-offset|x-routed-by|timestamp_in_ms)$/;
const EMAIL = /(?<![\w.+-])[\w.+-]+@[\w-]+(\.[\w-]+)+/g;
const WORD = /[\p{L}\p{N}_-]+/gu;
const VARYING_WORD = /\p{N}|^[a-f-]{8,}$/u;
/** A 404 and a 503 are different failures, though they differ only in a number. */
const BEFORE_STATUS = /\b(status|code|http|responded with|returned)\W{1,3}$/i;

/** The error and its causes, as one line. */
export function errorChain(
  message: ParkedMessage,
  show: (error: string) => string = String,
): string | undefined {
  return (
    message.error && [message.error, ...failureDetails(message).errorCauses].map(show).join(', caused by ')
  );
}

/** Replaces what differs between errors of one kind: ids, numbers, times, hosts and e-mail addresses. */
export function errorPattern(error: string): string {
  const text = error.slice(0, MAX_PATTERN_INPUT).replace(EMAIL, '<id>');
  return text
    .replace(WORD, (word, at: number) => {
      const isStatus = /^\d{3}$/.test(word) && BEFORE_STATUS.test(text.slice(Math.max(at - 20, 0), at));
      return VARYING_WORD.test(word) && !isStatus ? '<id>' : word;
    })
    .replace(/<id>([.:,+/ ]{1,2}<id>)+/g, '<id>');
}

/** The id does not depend on `redactor`, so the app and the command agree on it. */
export function causeOf(
  message: ParkedMessage,
  redactor: Redactor = BUILT_IN_REDACTOR,
): { id: string; pattern: string | undefined } {
  // Each error is masked by itself, since the mask of a secret that was cut short reaches to the end of its text.
  const patternBy = (masker: Redactor): string | undefined => {
    const chain = errorChain(message, (error) => masker.excerpt(error, MAX_PATTERN_INPUT));
    return chain && errorPattern(chain);
  };
  const common = patternBy(BUILT_IN_REDACTOR);
  const pattern = redactor === BUILT_IN_REDACTOR ? common : patternBy(redactor);
  return { id: causeId(message.reason, common), pattern };
}

/** The same in every process, so that a filter can name it. */
export function causeId(reason: string, pattern: string | undefined): string {
  return digest(JSON.stringify([reason, pattern])).slice(0, 8);
}

/** The keys stay outside the messages, which users print and serialise. So a copy of a message has none. */
const fingerprintKeys = new WeakMap<ParkedMessage, string>();

/** A message that the broker, another client or release 0.2.0 has parked has none. */
export function hasToken({ properties }: ParkedMessage): boolean {
  return Boolean(text(properties.headers?.[Header.poisonToken]));
}

export function setFingerprintKey(message: ParkedMessage, key: string): void {
  fingerprintKeys.set(message, key);
}

/**
 * Names a message to a reader from whom its secrets are masked. The random `X-Poison-Token`, or else the key of its
 * poison queue, keeps that reader from testing guesses against it. No masked view shows either.
 */
export function fingerprintOf(message: ParkedMessage): string {
  const [key, hash] = [fingerprintKeys.get(message), contentHashOf(message)];
  return key === undefined
    ? hash
    : createHmac('sha256', key).update(hash).digest('hex').slice(0, hash.length);
}

/**
 * Covers only what a renewal, an export and an import keep, secrets included. Two messages share it only if they are
 * duplicates.
 */
export function contentHashOf(message: ParkedMessage): string {
  const { messageId, queue, exchange, routingKey, reason, error, parkedAt, body } = message;
  const { correlationId, type, appId, replyTo, headers = {} } = message.properties;
  const lasting = Object.entries(headers).filter(([name]) => !UNSTABLE_HEADER.test(name));
  const facts = [messageId, correlationId, type, appId, replyTo, Object.fromEntries(lasting)];
  const failure = [queue, exchange, routingKey, reason, error, parkedAt];
  return digest(JSON.stringify([facts, failure], withSortedKeys), body).slice(0, 20);
}

/** The broker may put a table's entries in another order. */
function withSortedKeys(_: string, value: unknown): unknown {
  if (!isPlainObject(value)) return value;
  return Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)));
}

export function digest(text: string, bytes: Buffer | string = ''): string {
  return createHash('sha256').update(text).update(bytes).digest('hex');
}
