import type { Socket } from 'node:net';
import type { OutgoingMessage } from '../../messages/message.js';
import {
  type ExactProperties,
  PROPERTY_BYTES,
  type PropertyBytes,
  textOrBytes,
  type TextProperty,
} from '../../messages/received-properties.js';
import {
  writeBytes,
  writeInt64,
  writeShortString,
  writeTable,
  writeUint16,
  writeUint32,
} from '../../messages/wire/table-writer.js';
import { HeadersTooLargeError } from '../../primitives/errors.js';
import { Basic, BASIC_CLASS, Flag, Frame, FRAME_END, FRAME_HEAD_BYTES, FRAME_OVERHEAD } from './framing.js';

/** Room for the method frame and the header frame of most messages. Larger ones are encoded a second time. */
const USUAL_HEAD_BYTES = 4096;
const SETTLEMENT_BYTES = FRAME_OVERHEAD + 13;

/**
 * Writes the frames of a message straight into the batch, byte for byte as amqplib would, but without its five
 * buffers for each message. When it throws, nothing was written.
 */
export function writePublish(
  batch: WriteBatch,
  channel: number,
  frameMax: number,
  message: OutgoingMessage,
): void {
  const { body } = message;
  batch.reserve(USUAL_HEAD_BYTES);
  let end = writeHead(batch, channel, frameMax, message);
  if (end > batch.slab.length) {
    batch.reserve(end - batch.end);
    end = writeHead(batch, channel, frameMax, message);
  }
  batch.end = end;
  const maxPart = frameMax - FRAME_OVERHEAD;
  for (let from = 0; from < body.length; from += maxPart) {
    const part = body.length <= maxPart ? body : body.subarray(from, from + maxPart);
    batch.reserve(FRAME_OVERHEAD);
    batch.end = frameHead(batch.slab, batch.end, Frame.body, channel, part.length);
    batch.append(part);
    batch.reserve(1);
    batch.slab[batch.end++] = FRAME_END;
  }
}

export function writeAck(batch: WriteBatch, channel: number, deliveryTag: number, multiple: boolean): void {
  writeSettlement(batch, channel, Basic.ack, deliveryTag, multiple ? 1 : 0);
}

export function writeNack(batch: WriteBatch, channel: number, deliveryTag: number, requeue: boolean): void {
  writeSettlement(batch, channel, Basic.nack, deliveryTag, requeue ? 2 : 0);
}

function writeSettlement(
  batch: WriteBatch,
  channel: number,
  method: number,
  tag: number,
  bits: number,
): void {
  batch.reserve(SETTLEMENT_BYTES);
  const { slab: out, end: start } = batch;
  const at = writeInt64(out, writeUint32(out, start + FRAME_HEAD_BYTES, method), tag);
  out[at] = bits;
  batch.end = closeFrame(out, start, at + 1, Frame.method, channel);
}

/** Writes after the batch's end without moving it. A result beyond the slab's length means that there was no room. */
function writeHead(batch: WriteBatch, channel: number, frameMax: number, message: OutgoingMessage): number {
  const { slab: out, end: start } = batch;
  let at = writeUint32(out, start + FRAME_HEAD_BYTES, Basic.publish);
  at = writeUint16(out, at, 0);
  at = writeShortString(out, at, message.exchange);
  at = writeShortString(out, at, message.routingKey);
  out[at++] = message.mandatory ? 1 : 0;
  const headerAt = closeFrame(out, start, at, Frame.method, channel);

  at = writeUint32(out, headerAt + FRAME_HEAD_BYTES, BASIC_CLASS << 16);
  at = writeProperties(out, writeInt64(out, at, message.body.length), message.properties);
  const end = closeFrame(out, headerAt, at, Frame.header, channel);
  // Properties cannot span frames, and a frame that is too large closes the connection.
  if (end - headerAt > frameMax) throw new HeadersTooLargeError(frameMax);
  return end;
}

function writeProperties(out: Buffer, start: number, properties: ExactProperties): number {
  const { contentType, contentEncoding, headers, deliveryMode, priority, correlationId, replyTo } =
    properties;
  const { expiration, messageId, timestamp, type, userId, appId, clusterId } = properties;
  const kept = properties[PROPERTY_BYTES];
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
    bit(appId, Flag.appId) |
    bit(clusterId, Flag.clusterId);
  let at = writeUint16(out, start, flags);
  at = text(out, at, contentType, 'contentType', kept);
  at = text(out, at, contentEncoding, 'contentEncoding', kept);
  // Without headers the table is empty, since consumers written for amqplib count on finding one.
  at = headers ? writeTable(out, at, headers) : writeUint32(out, at, 0);
  if (flags & Flag.deliveryMode) out[at++] = deliveryMode as number;
  if (flags & Flag.priority) out[at++] = priority as number;
  at = text(out, at, correlationId, 'correlationId', kept);
  at = text(out, at, replyTo, 'replyTo', kept);
  at = text(out, at, expiration, 'expiration', kept);
  at = text(out, at, messageId, 'messageId', kept);
  if (flags & Flag.timestamp) at = writeTimestamp(out, at, timestamp as number, kept?.timestamp);
  at = text(out, at, type, 'type', kept);
  at = text(out, at, userId, 'userId', kept);
  at = text(out, at, appId, 'appId', kept);
  return text(out, at, clusterId, 'clusterId', kept);
}

/** A middleware written in JavaScript may clear a property with `null`. */
function bit(value: unknown, flag: number): number {
  return value === undefined || value === null ? 0 : flag;
}

function text(
  out: Buffer,
  at: number,
  value: unknown,
  name: TextProperty,
  kept: PropertyBytes | undefined,
): number {
  if (value === undefined || value === null) return at;
  if (typeof value !== 'string') throw new TypeError(`The property ${name} must be a string`);
  return writeShortString(out, at, kept ? textOrBytes(value, name, kept) : value);
}

function writeTimestamp(out: Buffer, at: number, value: number, bytes: Buffer | undefined): number {
  return bytes && Number(bytes.readBigUInt64BE()) === value
    ? writeBytes(out, at, bytes)
    : writeInt64(out, at, value);
}

function closeFrame(out: Buffer, start: number, end: number, type: number, channel: number): number {
  frameHead(out, start, type, channel, end - start - FRAME_HEAD_BYTES);
  out[end] = FRAME_END;
  return end + 1;
}

function frameHead(out: Buffer, at: number, type: number, channel: number, size: number): number {
  out[at] = type;
  return writeUint32(out, writeUint16(out, at + 1, channel), size);
}

const SLAB_BYTES = 128 * 1024;
/** Copying more than this costs more than a piece of its own in a vectored write. */
const MAX_COPIED_BYTES = 8 * 1024;
/** This much is written before the tick ends, so that the broker can start while more frames are encoded. */
const EARLY_WRITE_BYTES = 16 * 1024;
/** The same for large bodies, where the smaller limit would mean one system call for each message. */
const EARLY_WRITE_UNCOPIED_BYTES = 128 * 1024;

/** Gathers the frames of one tick, in order, for as few socket writes as keep the broker busy. */
export class WriteBatch {
  /** After `reserve`, write here from `end` on, and move `end` past what was written. */
  slab: Buffer = Buffer.allocUnsafeSlow(SLAB_BYTES);
  end: number = 0;
  private start: number = 0;
  private pieces: Buffer[] = [];
  private copiedBytes: number = 0;
  private uncopiedBytes: number = 0;
  private isDue: boolean = false;

  constructor(private readonly socket: Socket) {}

  get hasRoom(): boolean {
    return !this.socket.writableNeedDrain;
  }

  reserve(bytes: number): void {
    if (!this.isDue) process.nextTick(this.flush);
    this.isDue = true;
    if (this.end + bytes <= this.slab.length) return;
    // A slab is never used twice, since the socket may still hold parts of it.
    this.cut();
    this.slab = Buffer.allocUnsafeSlow(Math.max(SLAB_BYTES, bytes));
    this.start = this.end = 0;
  }

  /** A large buffer is not copied, so it must not change afterwards. */
  append(bytes: Buffer): void {
    const isSmall = bytes.length <= MAX_COPIED_BYTES;
    this.reserve(isSmall ? bytes.length : 0);
    if (isSmall) {
      this.slab.set(bytes, this.end);
      this.end += bytes.length;
    } else {
      this.cut();
      this.pieces.push(bytes);
      this.uncopiedBytes += bytes.length;
    }
  }

  /** Call this between frames only, since heartbeats are written to the socket directly. */
  flushIfLarge(): void {
    const copied = this.copiedBytes + this.end - this.start;
    if (copied >= EARLY_WRITE_BYTES || this.uncopiedBytes >= EARLY_WRITE_UNCOPIED_BYTES) this.write();
  }

  readonly flush = (): void => {
    this.isDue = false;
    this.write();
  };

  private write(): void {
    this.cut();
    const { pieces, socket } = this;
    this.pieces = [];
    this.copiedBytes = this.uncopiedBytes = 0;
    if (!socket.writable) return;
    if (pieces.length > 1) socket.cork();
    for (const piece of pieces) socket.write(piece);
    if (pieces.length > 1) socket.uncork();
  }

  private cut(): void {
    if (this.end > this.start) this.pieces.push(this.slab.subarray(this.start, this.end));
    this.copiedBytes += this.end - this.start;
    this.start = this.end;
  }
}
