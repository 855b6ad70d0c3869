import { republishable } from '../consuming/settlement/copy.js';
import { exactHeaders } from '../messages/exact-properties.js';
import { MAX_TABLE_BYTES, tableBytes } from '../messages/field-table.js';
import { Header } from '../messages/header-names.js';
import type { MessageHeaders, MessageProperties, WireMessage } from '../messages/message.js';
import { withHeaders } from '../messages/received-properties.js';
import { isObject } from '../messages/options/option-parser.js';
import type { ParkedMessageView } from './poison-results.js';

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
type FailureDetails = Pick<ParkedMessageView, 'errorClass' | 'errorCauses' | 'stack' | 'handler'>;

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
