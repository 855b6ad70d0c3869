import type { EventEmitter } from 'node:events';
import { type OnReadOpts, Socket, type SocketConstructorOpts } from 'node:net';
import type { PassThrough } from 'node:stream';
import { isDeepStrictEqual } from 'node:util';
import type { Channel, ChannelModel } from 'amqplib';
import type { MessageProperties, OutgoingMessage } from '../../message/message.js';
import { ignore } from '../../async/waiting.js';
import { hasInexactNumber, restoreLongs } from '../frames/exact-longs.js';
import { FieldDecoder } from '../frames/field-decoder.js';
import {
  BASIC_ACK,
  BASIC_CLASS,
  BASIC_DELIVER,
  BODY_FRAME,
  FRAME_HEAD_BYTES,
  HEADER_FRAME,
  METHOD_FRAME,
} from '../frames/frame-layout.js';
import { FrameSplitter } from '../frames/frame-splitter.js';
import { writePublish } from '../frames/publish-frames.js';
import { ReadBuffer } from '../frames/read-buffer.js';
import { WriteBatch } from '../frames/write-batch.js';

// Everything that reaches past amqplib's public API is in this file. Each use is detected, and has a fallback.

interface Frame {
  id?: number;
  channel: number;
  size?: number;
  fields?: object;
  content?: Buffer;
}

interface ReadingInternals {
  maxFrameSize: number;
  recvSinceLastCheck: boolean;
  unparsed: { bytes: Buffer; append: (bytes: Buffer) => void; keepOnly?: (rest: Buffer) => void };
  recvFrame: () => Frame;
  accept: (frame: Frame) => void;
  emit: (event: 'frameError', error: unknown) => void;
}

interface ConnectionInternals extends Partial<ReadingInternals> {
  stream?: unknown;
  frameMax?: unknown;
  muxer?: { pipeFrom?: (frames: PassThrough) => void };
}

interface ChannelInternals {
  ch?: unknown;
  pushConfirmCallback?: unknown;
}

export interface FastWriter {
  flush(): void;
  /** Returns whether the socket has room for more; if not, the channel emits `drain` when it has. */
  publisherFor(channel: Channel): ((message: OutgoingMessage) => boolean) | undefined;
}

/**
 * Joins the frames of one tick into few socket writes, where amqplib would make one write for each.
 * Gives `undefined` when amqplib is not built as expected, and its own writer stays in charge.
 */
export function fastWriter(model: ChannelModel): FastWriter | undefined {
  const { stream: socket, muxer, frameMax } = model.connection as ConnectionInternals;
  if (!(socket instanceof Socket) || typeof muxer?.pipeFrom !== 'function') return undefined;

  const batch = new WriteBatch(socket);
  const congested = new Set<EventEmitter>();
  /** Returns whether there is room for more. */
  const wrote = (writer: EventEmitter): boolean => {
    batch.flushIfLarge();
    if (!batch.hasRoom) congested.add(writer);
    return batch.hasRoom;
  };
  socket.on('drain', () => {
    const waiting = [...congested];
    congested.clear();
    for (const writer of waiting) writer.emit('drain');
  });
  muxer.pipeFrom = (channelFrames) => {
    channelFrames.write = (frame: Buffer): boolean => {
      batch.append(frame);
      return wrote(channelFrames);
    };
  };

  return {
    flush: batch.flush,
    publisherFor(channel) {
      const internals = channel as ChannelInternals;
      const { ch: number, pushConfirmCallback } = internals;
      if (typeof number !== 'number' || typeof frameMax !== 'number' || !pushConfirmCallback)
        return undefined;
      // amqplib's list of unconfirmed messages would miss ours. It also slows as it grows, and we keep our own.
      internals.pushConfirmCallback = ignore;
      channel.removeAllListeners('ack').removeAllListeners('nack');
      return (message) => {
        writePublish(batch, number, frameMax, message);
        return wrote(channel);
      };
    },
  };
}

/** A delivery's three frames and a confirm, on which our decoding and amqplib's must agree. */
const SAMPLE_FRAMES = [
  '01000100000012003c003c0174000000000000000201000171ce',
  '02000100000015003c00000000000000000001b000016a0000000002ce',
  '0300010000000178ce',
  '0100010000000d003c0050000000000000000301ce',
].map((hex) => Buffer.from(hex, 'hex'));

/**
 * Reads a socket into one buffer and decodes the commonest frames in place, where amqplib would copy each read and
 * make several views of each frame. What a frame means stays amqplib's business, and so does decoding the others.
 * Until it has taken over, and for good when amqplib is not built as expected, the bytes go to amqplib's reader.
 */
export class FastReader {
  /** For the socket's options. */
  readonly onread: OnReadOpts | undefined;
  private readonly buffer = new ReadBuffer();
  private readonly decoder = new FieldDecoder();
  private offered: ReadingInternals | undefined;
  private feed: ((length: number) => void) | undefined;

  constructor() {
    const read = this.read.bind(this);
    const onread = {
      buffer: (): Buffer => this.buffer.next,
      callback(this: Socket, length: number): boolean {
        read(this, length);
        return true;
      },
    };
    this.onread = isCalledOnItsSocket(onread) ? onread : undefined;
  }

  /** After the handshake. */
  offer(model: ChannelModel): void {
    const connection = model.connection as ConnectionInternals;
    const { unparsed, recvFrame, accept, maxFrameSize, recvSinceLastCheck } = connection;
    const isKnown =
      [unparsed?.append, recvFrame, accept].every((method) => typeof method === 'function') &&
      Buffer.isBuffer(unparsed?.bytes) &&
      typeof recvSinceLastCheck === 'boolean' &&
      Number(maxFrameSize) > 0;
    if (isKnown) this.offered = connection as ReadingInternals;
  }

  private read(socket: Socket, length: number): void {
    if (this.offered) this.takeOver(this.offered, socket);
    if (this.feed) this.feed(length);
    else socket.push(Buffer.from(this.buffer.bytes.subarray(0, length)));
  }

  /** Only between frames, when amqplib holds no bytes. */
  private takeOver(connection: ReadingInternals, socket: Socket): void {
    if (connection.unparsed.bytes.length > 0 || socket.readableLength > 0) return;
    this.offered = undefined;
    const byAmqplib = (frame: Buffer): Frame => {
      connection.unparsed.append(frame);
      return connection.recvFrame();
    };
    const agrees = (frame: Buffer): boolean =>
      isDeepStrictEqual(decodeFrame(this.decoder, frame, 0, frame.length, true), byAmqplib(frame));
    try {
      if (!SAMPLE_FRAMES.every(agrees)) return;
    } catch {
      return;
    }
    const splitter = new FrameSplitter(connection.maxFrameSize, (bytes, start, end, isOwn) =>
      connection.accept(
        decodeFrame(this.decoder, bytes, start, end, isOwn) ?? byAmqplib(bytes.subarray(start, end)),
      ),
    );
    this.feed = (length) => {
      connection.recvSinceLastCheck = true;
      try {
        this.buffer.fitTo(length, splitter.feed(this.buffer.bytes, length));
      } catch (error) {
        this.feed = ignore;
        connection.emit('frameError', error);
      }
    };
  }
}

/** amqplib shows its socket only after the handshake. Until then, `this` in Node's callback is the one way to it. */
function isCalledOnItsSocket(onread: OnReadOpts): boolean {
  const socket = new Socket({ onread } as SocketConstructorOpts);
  return Object.getOwnPropertySymbols(socket).some((key) => Reflect.get(socket, key) === onread.callback);
}

/** In the form that amqplib gives its frames. `undefined` leaves the frame to amqplib. */
function decodeFrame(
  decoder: FieldDecoder,
  bytes: Buffer,
  start: number,
  end: number,
  isOwn: boolean,
): Frame | undefined {
  decoder.start(bytes, start);
  const type = decoder.uint8();
  const channel = decoder.uint16();
  const payloadAt = (decoder.at = start + FRAME_HEAD_BYTES);
  if (type === BODY_FRAME) {
    if (isOwn) return { channel, content: bytes.subarray(payloadAt, end - 1) };
    const content = Buffer.allocUnsafe(end - 1 - payloadAt);
    bytes.copy(content, 0, payloadAt, end - 1);
    return { channel, content };
  }
  const id = decoder.uint32();
  let frame: Frame | undefined;
  if (type === METHOD_FRAME && id === BASIC_DELIVER) frame = { id, channel, fields: decoder.delivery() };
  else if (type === METHOD_FRAME && id === BASIC_ACK) frame = { id, channel, fields: decoder.confirm() };
  else if (type === HEADER_FRAME && id === BASIC_CLASS << 16)
    frame = { id: BASIC_CLASS, channel, size: decoder.uint64(), fields: decoder.properties() };
  return frame?.fields && decoder.at === end - 1 ? frame : undefined;
}

/** Lets large integers in headers arrive exactly. Where amqplib is not built as expected, they arrive rounded. */
export function keepLongsExact(model: ChannelModel): void {
  const connection = model.connection as ConnectionInternals;
  const { unparsed, accept } = connection;
  const keepOnly = unparsed?.keepOnly;
  if (!unparsed || typeof keepOnly !== 'function' || typeof accept !== 'function') return;
  let bytes: Buffer | undefined;
  // Called with what follows each frame, just before that frame is accepted.
  unparsed.keepOnly = (rest) => {
    bytes = unparsed.bytes;
    keepOnly.call(unparsed, rest);
  };
  connection.accept = (frame) => {
    const headers =
      frame.size === undefined ? undefined : (frame.fields as MessageProperties | undefined)?.headers;
    if (headers && bytes && hasInexactNumber(headers)) restoreLongs(bytes, headers);
    bytes = undefined;
    accept.call(connection, frame);
  };
}

/** The negotiated size of a frame, which one message's properties must fit. */
export function frameLimit(model: ChannelModel): number {
  const { frameMax } = model.connection as ConnectionInternals;
  return typeof frameMax === 'number' ? frameMax : Infinity;
}

const TX_METHODS = { select: 5_898_250, commit: 5_898_260 } as const;

/** amqplib has no API for transactions, but it can send any method and wait for the reply. */
export async function transactionMethod(channel: Channel, method: keyof typeof TX_METHODS): Promise<void> {
  const { rpc } = channel as { rpc?: (method: number, fields: object, reply: number) => Promise<unknown> };
  if (typeof rpc !== 'function') throw new Error('This version of amqplib cannot send transaction methods');
  await rpc.call(channel, TX_METHODS[method], {}, TX_METHODS[method] + 1);
}
