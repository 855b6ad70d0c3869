import type { OutgoingMessage } from '../../message/message.js';
import {
  BASIC_CLASS,
  BASIC_PUBLISH,
  BODY_FRAME,
  Flag,
  FRAME_END,
  FRAME_HEAD_BYTES,
  HEADER_FRAME,
  METHOD_FRAME,
} from './frame-layout.js';
import type { WriteBatch } from './write-batch.js';

const FRAME_OVERHEAD = FRAME_HEAD_BYTES + 1;
/** For ASCII text up to this length, a loop beats the call into the native encoder. */
const MAX_LOOPED_CHARS = 40;
/** Room for both frames with all eleven short strings at their longest, and for one that is too long. */
const MAX_HEAD_BYTES = 4096;

/**
 * Writes the frames of a message that has no headers straight into the batch, byte for byte as amqplib would,
 * but without its five buffers for each message. When it throws, nothing was written.
 */
export function writePublish(
  batch: WriteBatch,
  channel: number,
  frameMax: number,
  message: OutgoingMessage,
): void {
  const { body } = message;
  batch.reserve(MAX_HEAD_BYTES);
  batch.end = writeProperties(
    batch.slab,
    writeMethod(batch.slab, batch.end, channel, message),
    channel,
    message,
  );
  const maxPart = frameMax - FRAME_OVERHEAD;
  for (let from = 0; from < body.length; from += maxPart) {
    const part = body.length <= maxPart ? body : body.subarray(from, from + maxPart);
    batch.reserve(FRAME_OVERHEAD);
    batch.end = frameHead(batch.slab, batch.end, BODY_FRAME, channel, part.length);
    batch.append(part);
    batch.reserve(1);
    batch.slab[batch.end++] = FRAME_END;
  }
}

function writeMethod(out: Buffer, start: number, channel: number, message: OutgoingMessage): number {
  let at = uint32(out, start + FRAME_HEAD_BYTES, BASIC_PUBLISH);
  at = uint16(out, at, 0);
  at = shortString(out, at, message.exchange);
  at = shortString(out, at, message.routingKey);
  out[at++] = message.mandatory ? 1 : 0;
  return closeFrame(out, start, at, METHOD_FRAME, channel);
}

function writeProperties(
  out: Buffer,
  start: number,
  channel: number,
  { body, properties }: OutgoingMessage,
): number {
  const { contentType, contentEncoding, deliveryMode, priority, correlationId, replyTo } = properties;
  const { expiration, messageId, timestamp, type, userId, appId } = properties;
  let at = uint64(out, uint32(out, start + FRAME_HEAD_BYTES, BASIC_CLASS << 16), body.length);
  const flags =
    bit(contentType, Flag.contentType) |
    bit(contentEncoding, Flag.contentEncoding) |
    Flag.headers |
    bit(deliveryMode, Flag.deliveryMode) |
    bit(priority, Flag.priority) |
    bit(correlationId, Flag.correlationId) |
    bit(replyTo, Flag.replyTo) |
    bit(expiration, Flag.expiration) |
    bit(messageId, Flag.messageId) |
    bit(timestamp, Flag.timestamp) |
    bit(type, Flag.type) |
    bit(userId, Flag.userId) |
    bit(appId, Flag.appId);
  at = uint16(out, at, flags);
  at = shortString(out, at, contentType);
  at = shortString(out, at, contentEncoding);
  // An empty table, since consumers written for amqplib count on finding one.
  at = uint32(out, at, 0);
  if (deliveryMode !== undefined) out[at++] = deliveryMode;
  if (priority !== undefined) out[at++] = priority;
  at = shortString(out, at, correlationId);
  at = shortString(out, at, replyTo);
  at = shortString(out, at, expiration);
  at = shortString(out, at, messageId);
  if (timestamp !== undefined) at = uint64(out, at, timestamp);
  at = shortString(out, at, type);
  at = shortString(out, at, userId);
  at = shortString(out, at, appId);
  return closeFrame(out, start, at, HEADER_FRAME, channel);
}

function bit(value: unknown, flag: number): number {
  return value === undefined ? 0 : flag;
}

function closeFrame(out: Buffer, start: number, end: number, type: number, channel: number): number {
  frameHead(out, start, type, channel, end - start - FRAME_HEAD_BYTES);
  out[end] = FRAME_END;
  return end + 1;
}

function frameHead(out: Buffer, at: number, type: number, channel: number, size: number): number {
  out[at] = type;
  return uint32(out, uint16(out, at + 1, channel), size);
}

function shortString(out: Buffer, at: number, text: string | undefined): number {
  if (text === undefined) return at;
  let length = 0;
  const looped = text.length <= MAX_LOOPED_CHARS ? text.length : 0;
  for (let code: number; length < looped && (code = text.charCodeAt(length)) < 0x80;) {
    out[at + ++length] = code;
  }
  if (length < text.length) length = out.write(text, at + 1, 260);
  if (length > 255) throw new RangeError('A name or property is longer than 255 bytes');
  out[at] = length;
  return at + 1 + length;
}

function uint16(out: Buffer, at: number, value: number): number {
  out[at] = value >>> 8;
  out[at + 1] = value;
  return at + 2;
}

function uint32(out: Buffer, at: number, value: number): number {
  return uint16(out, uint16(out, at, value >>> 16), value);
}

function uint64(out: Buffer, at: number, value: number): number {
  return uint32(out, uint32(out, at, Math.floor(value / 2 ** 32)), value % 2 ** 32);
}
