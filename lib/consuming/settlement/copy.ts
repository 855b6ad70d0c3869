import {
  entryBytes,
  EXTRA_COPY_DEPTH,
  isPlainObject,
  MAX_TABLE_BYTES,
  tableBytes,
} from '../../messages/field-table.js';
import { Header, type MessageHeaders, type MessageProperties } from '../../messages/message.js';
import {
  exactHeaderOf,
  exactProperties,
  headerOf,
  PROPERTY_BYTES,
  TEXT_PROPERTIES,
} from '../../messages/received-properties.js';
import { cutToBytes, MAX_SHORT_BYTES } from '../../primitives/logging/text.js';
import type { Delivery } from '../channel/delivery.js';
import { historyHeaders } from '../channel/message-history.js';
import type { Parking } from './decision.js';

/** A message's own headers cannot be written, or leave no room for those that count its attempts. */
export class UncountableError extends Error {}

export const MAX_POISON_ERROR_BYTES = 1024;

/** What a parked copy sets aside for our headers, once the message's own cannot all be kept. */
const RESERVED_BYTES = 4096;
/** The broker writes far less. Any client can send an `x-death` of its own. */
const MAX_DEATH_BYTES = 8192;
/** More than a header frame needs beside its properties. */
const FRAME_MARGIN_BYTES = 64;

export interface CopyChanges {
  readonly attemptsUsed: number;
  readonly headers?: MessageHeaders;
  /** The copy fails with an `UncountableError` unless it can count this attempt. */
  readonly isRetry?: boolean;
  readonly poison?: Parking;
  /** For a message that a stream's consumer parks: where its replay goes. */
  readonly replayQueue?: string;
  readonly isSuspect?: boolean;
  /** How often the message came back to a queue that does not count that. */
  readonly crashCount?: number;
  /** Set for a deferred copy, which expires either by the broker's `expiration` or by a time in a header. */
  readonly deferral?: { readonly expiration?: string; readonly expiryTime?: string };
}

/** These headers would route the copy again, or make the broker count or drop it. A due time is that of a wait that has ended. */
const BROKER_HEADERS =
  /^(B?CC|X-Due-Time|x-death|x-(first|last)-death-.*|x-(delivery|acquired)-count|x-stream-offset)$/;

/**
 * A message's properties as they may be published again, in the sender's bytes. Pass the object that arrived, since a
 * spread of it no longer knows them. `expiration` would cut a wait short, and another user's `userId` would close the channel.
 */
export function republishable(
  properties: MessageProperties,
  added?: MessageHeaders,
): MessageProperties & { headers: MessageHeaders } {
  const copy = exactProperties(properties);
  if (added) copy.headers = { ...copy.headers, ...added };
  for (const key of Object.keys(copy.headers)) if (BROKER_HEADERS.test(key)) delete copy.headers[key];
  copy.expiration = copy.userId = undefined;
  for (const name of TEXT_PROPERTIES) {
    // Text that was not UTF-8 has grown while it was read. With the fast path off, its bytes are not known.
    const text = copy[name];
    if (text && !copy[PROPERTY_BYTES]?.[name]) copy[name] = cutToBytes(text, MAX_SHORT_BYTES);
  }
  return copy;
}

/**
 * The properties of a republished or parked copy. When the message's own headers cannot be written, a parked
 * copy goes without those, and names them; for any other it throws. A small `frameBytes` costs only headers of ours,
 * since a larger frame size would carry the message's own.
 */
export function copyProperties(
  delivery: Delivery,
  changes: CopyChanges,
  frameBytes: number = Infinity,
): MessageProperties {
  const { poison } = changes;
  const { addedHeaders, message } = delivery;
  const copy = republishable(
    message.properties,
    addedHeaders ? { ...addedHeaders, ...changes.headers } : changes.headers,
  );
  copy.expiration = changes.deferral?.expiration;
  const dropped = poison ? dropUnwritable(copy.headers) : [];
  const ours = ourHeaders(delivery, changes, dropped);
  for (const [key] of ours) if (key in copy.headers) delete copy.headers[key];
  if (poison) for (const key of [Header.probeCount, Header.versionWaitMs]) delete copy.headers[key];

  const ownBytes = tableBytes(copy.headers, 'headers', -EXTRA_COPY_DEPTH);
  if (ownBytes > MAX_TABLE_BYTES)
    throw new RangeError(`its headers are larger than ${MAX_TABLE_BYTES} bytes`);
  let room = tableLimit(copy, frameBytes) - ownBytes;
  for (const [key, whole] of ours) {
    const canShrink = key === Header.poisonError && typeof whole === 'string';
    const value = canShrink ? cutToBytes(whole, Math.max(room - sizeOf(key, ''), 0)) : whole;
    const bytes = sizeOf(key, value);
    if (value === undefined || bytes > room) continue;
    room -= bytes;
    copy.headers[key] = value;
  }
  return copy;
}

export function retryProperties(delivery: Delivery, changes: CopyChanges): MessageProperties {
  try {
    const properties = copyProperties(delivery, changes);
    if (carriesItsHistory(properties, delivery)) return properties;
  } catch {
    // Headers that cannot be written leave no room either.
  }
  throw new UncountableError();
}

/** In order of importance, since the last are left out when the user's headers leave no room. */
function ourHeaders(delivery: Delivery, changes: CopyChanges, dropped: string[]): [string, unknown][] {
  const { properties } = delivery.message;
  const { poison } = changes;
  const note = dropped.length > 0 ? `(without the unwritable headers ${dropped.join(', ')}) ` : '';
  const earlierUser = delivery.isOwnCopy ? headerOf(properties, Header.originalUserId) : undefined;
  const ours: [string, unknown][] = [
    [Header.poisonReason, poison?.reason],
    [Header.republishCount, changes.attemptsUsed],
    [Header.originalQueue, delivery.queue],
    [Header.originalExchange, delivery.exchange],
    [Header.originalRoutingKey, delivery.routingKey],
    ...historyHeaders(poison ? undefined : delivery.failures),
    [Header.expiryTime, changes.deferral?.expiryTime],
    [Header.crashSuspect, changes.isSuspect || undefined],
    [Header.crashCount, changes.crashCount],
    [Header.originalUserId, properties.userId ?? earlierUser],
    [Header.poisonReplayQueue, changes.replayQueue],
    [Header.discardedTime, poison && new Date(delivery.consumerChannel.clock.now()).toISOString()],
    [Header.poisonError, poison && cutToBytes(note + poison.error, MAX_POISON_ERROR_BYTES)],
    [Header.poisonHandler, poison?.details?.handler],
    [Header.poisonErrorClass, poison?.details?.errorClass],
    [Header.poisonCauses, poison?.details?.causes],
    [Header.poisonStack, poison?.details?.stack],
    [Header.poisonToken, poison && delivery.consumerChannel.clock.newId()],
  ];
  const death = originalDeath(properties);
  if (death && sizeOf('death', death) <= MAX_DEATH_BYTES) ours.push([Header.originalDeath, death]);
  return ours;
}

function tableLimit(properties: MessageProperties, frameBytes: number): number {
  if (frameBytes === Infinity) return MAX_TABLE_BYTES;
  const otherBytes = tableBytes({ ...properties, headers: undefined }) + FRAME_MARGIN_BYTES;
  return Math.min(MAX_TABLE_BYTES, frameBytes - otherBytes);
}

/** Left in, such headers would keep the original unsettled for ever, and enough of those would stop the consumer. */
function dropUnwritable(headers: MessageHeaders): string[] {
  const sized = Object.entries(headers).map(([key, value]) => ({ key, bytes: sizeOf(key, value) }));
  if (sized.reduce((sum, { bytes }) => sum + bytes, tableBytes({})) <= MAX_TABLE_BYTES) return [];
  let room = MAX_TABLE_BYTES - RESERVED_BYTES;
  const dropped = sized.sort((a, b) => a.bytes - b.bytes).filter(({ bytes }) => (room -= bytes) < 0);
  for (const { key } of dropped) delete headers[key];
  return dropped.map(({ key }) => key);
}

/** What cannot be written counts as too large. */
function sizeOf(key: string, value: unknown): number {
  try {
    return entryBytes(key, value, 'headers', -EXTRA_COPY_DEPTH);
  } catch {
    return Number.MAX_SAFE_INTEGER;
  }
}

/** Without its count, time and route, a republished copy would be retried for ever, or by the wrong handler. */
export function carriesItsHistory({ headers = {} }: MessageProperties, { failures }: Delivery): boolean {
  const needed = [
    Header.republishCount,
    Header.originalQueue,
    Header.originalExchange,
    Header.originalRoutingKey,
    ...(failures ? [Header.firstFailureTime] : []),
  ];
  return needed.every((key) => key in headers);
}

const WAIT_QUEUE = /\.wait\.\d+$/;
const MAX_DEATHS = 10;

/**
 * Where the broker has dead-lettered a message, latest first, in the form of `x-death`. A copy cannot keep that header
 * itself, since the broker would take it for a cycle and drop the copy. A pass through a wait queue is no death.
 */
export function originalDeath(properties: MessageProperties): MessageHeaders[] | undefined {
  const fresh = deathsIn(properties, 'x-death').filter(({ queue }) => !WAIT_QUEUE.test(queue as string));
  if (fresh.length === 0) return undefined;
  const earlier = deathsIn(properties, Header.originalDeath).filter(
    ({ queue, reason }) => !fresh.some((death) => death.queue === queue && death.reason === reason),
  );
  return [...fresh, ...earlier].slice(0, MAX_DEATHS);
}

function deathsIn(properties: MessageProperties, header: string): MessageHeaders[] {
  const list = exactHeaderOf(properties, header);
  const entries: unknown[] = Array.isArray(list) ? list.slice(0, 2 * MAX_DEATHS) : [];
  return entries.filter(isPlainObject).filter(({ queue }) => typeof queue === 'string');
}
