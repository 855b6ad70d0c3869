import { MAX_TABLE_BYTES, tableBytes } from '../../message/field-table.js';
import { Header, type PoisonReason } from '../../message/header-names.js';
import type { MessageHeaders, MessageProperties } from '../../message/message.js';
import { cutToBytes, MAX_SHORT_BYTES } from '../../logging/text.js';
import type { Delivery } from '../channel/delivery.js';
import type { FailureDetails } from './failure-details.js';

export const MAX_POISON_ERROR_BYTES = 1024;

/** A copy keeps deeper headers than a publish may have, but not so deep that reading them overflows the stack. */
const EXTRA_DEPTH = 200;
/** What a parked copy sets aside for our headers, once the message's own cannot all be kept. */
const RESERVED_BYTES = 4096;

export interface CopyChanges {
  readonly attemptsUsed: number;
  readonly headers?: MessageHeaders;
  readonly poison?: {
    readonly reason: PoisonReason;
    readonly error: string;
    readonly details?: FailureDetails;
  };
  readonly isSuspect?: boolean;
}

/** These would route the copy again, or make the broker count or drop it. */
const BROKER_HEADERS = /^(B?CC|x-death|x-(first|last)-death-.*|x-(delivery|acquired)-count|x-stream-offset)$/;

/**
 * A message's properties as they may be published again. `expiration` would cut a wait short, and another
 * user's `userId` would close the channel.
 */
export function republishable(
  properties: MessageProperties,
): MessageProperties & { headers: MessageHeaders } {
  const { headers = {}, deliveryMode, priority, timestamp } = properties;
  // Text that was not valid UTF-8 has grown while it was read.
  const short = (text: string | undefined): string | undefined => text && cutToBytes(text, MAX_SHORT_BYTES);
  return {
    headers: Object.fromEntries(Object.entries(headers).filter(([key]) => !BROKER_HEADERS.test(key))),
    deliveryMode,
    priority,
    timestamp,
    contentType: short(properties.contentType),
    contentEncoding: short(properties.contentEncoding),
    correlationId: short(properties.correlationId),
    replyTo: short(properties.replyTo),
    messageId: short(properties.messageId),
    type: short(properties.type),
    appId: short(properties.appId),
  };
}

/**
 * The properties of a republished or parked copy. When the message's own headers cannot be written, a parked
 * copy goes without those, and names them; for any other it throws.
 */
export function copyProperties(delivery: Delivery, changes: CopyChanges): MessageProperties {
  const { properties } = delivery.message;
  const { poison } = changes;
  const copy = republishable({
    ...properties,
    headers: { ...properties.headers, ...delivery.addedHeaders, ...changes.headers },
  });
  const dropped = poison ? dropUnwritable(copy.headers) : [];
  const note = dropped.length > 0 ? `(without the unwritable headers ${dropped.join(', ')}) ` : '';
  const earlierUser = delivery.isOwnCopy ? properties.headers?.[Header.originalUserId] : undefined;
  // In order of importance, since the last are left out when the user's headers leave no room.
  const ours: [string, unknown][] = [
    [Header.poisonReason, poison?.reason],
    [Header.republishCount, changes.attemptsUsed],
    [Header.originalQueue, delivery.queue],
    [Header.originalExchange, delivery.exchange],
    [Header.originalRoutingKey, delivery.routingKey],
    [Header.crashSuspect, changes.isSuspect || undefined],
    [Header.originalUserId, properties.userId ?? earlierUser],
    [Header.discardedTime, poison && new Date().toISOString()],
    [Header.poisonError, poison && cutToBytes(note + poison.error, MAX_POISON_ERROR_BYTES)],
    [Header.poisonHandler, poison?.details?.handler],
    [Header.poisonErrorClass, poison?.details?.errorClass],
    [Header.poisonCauses, poison?.details?.causes],
    [Header.poisonStack, poison?.details?.stack],
  ];
  for (const [key] of ours) delete copy.headers[key];
  if (poison) delete copy.headers[Header.probeCount];

  let room = MAX_TABLE_BYTES - tableBytes(copy.headers, 'headers', -EXTRA_DEPTH);
  if (room < 0) throw new RangeError(`its headers are larger than ${MAX_TABLE_BYTES} bytes`);
  const sizeOf = (key: string, value: unknown): number => tableBytes({ [key]: value }) - tableBytes({});
  for (const [key, whole] of ours) {
    const canShrink = key === Header.poisonError && typeof whole === 'string';
    const value = canShrink ? cutToBytes(whole, Math.max(room - sizeOf(key, ''), 0)) : whole;
    if (value === undefined || sizeOf(key, value) > room) continue;
    room -= sizeOf(key, value);
    copy.headers[key] = value;
  }
  return copy;
}

/** Left in, they would keep the original unsettled for ever, and enough of those would stop the consumer. */
function dropUnwritable(headers: MessageHeaders): string[] {
  if (writtenBytes(headers) <= MAX_TABLE_BYTES) return [];
  const sized = Object.entries(headers).map(([key, value]) => ({
    key,
    bytes: writtenBytes({ [key]: value }),
  }));
  let room = MAX_TABLE_BYTES - RESERVED_BYTES;
  const dropped = sized.sort((a, b) => a.bytes - b.bytes).filter(({ bytes }) => (room -= bytes) < 0);
  for (const { key } of dropped) delete headers[key];
  return dropped.map(({ key }) => key);
}

function writtenBytes(headers: MessageHeaders): number {
  try {
    return tableBytes(headers, 'headers', -EXTRA_DEPTH);
  } catch {
    return Number.MAX_SAFE_INTEGER;
  }
}

/** Without its count and route, a republished copy would be retried for ever, or by the wrong handler. */
export function carriesItsHistory({ headers = {} }: MessageProperties): boolean {
  const needed = [
    Header.republishCount,
    Header.originalQueue,
    Header.originalExchange,
    Header.originalRoutingKey,
  ];
  return needed.every((key) => key in headers);
}
