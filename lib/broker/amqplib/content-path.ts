import type { EventEmitter } from 'node:events';
import { type OnReadOpts, Socket, type SocketConstructorOpts } from 'node:net';
import type { Channel as Native, ChannelModel, Message } from 'amqplib';
import { isPlainObject, MAX_TABLE_BYTES, tableBytes } from '../../messages/field-table.js';
import type {
  IncomingMessage,
  MessageHeaders,
  MessageProperties,
  OutgoingMessage,
} from '../../messages/message.js';
import { plainValue, PROPERTY_BYTES } from '../../messages/received-properties.js';
import { isEncodedField } from '../../messages/wire/table-layout.js';
import { readTable } from '../../messages/wire/table-reader.js';
import type { Clock } from '../../primitives/clock.js';
import { HeadersTooLargeError, ignore } from '../../primitives/errors.js';
import { cutToBytes, MAX_SHORT_BYTES } from '../../primitives/logging/text.js';
import { type ContentListener, ContentReader, FieldDecoder } from '../frames/content-reader.js';
import { writeAck, WriteBatch, writeNack, writePublish } from '../frames/content-writer.js';
import { CONNECTION_START_OK, FRAME_HEAD_BYTES, FrameSplitter, ReadBuffer } from '../frames/framing.js';
import { channelNumber, divertFrames, frameLimit, TESTED_VERSIONS } from './amqplib-internals.js';

/** How one channel's messages, acks and confirms travel: through our own codec, or through amqplib's. */
export interface ContentPath {
  /** Returns whether the socket has room for more. If not, the amqplib channel emits `drain` when it has. */
  publish(message: OutgoingMessage): boolean;
  ack(deliveryTag: number, multiple: boolean): void;
  nack(deliveryTag: number, requeue: boolean): void;
  get(queue: string): Promise<IncomingMessage | undefined>;
  /** Leaves the channel's incoming frames to amqplib from now on. */
  release(): void;
}

/** Deliveries that amqplib decodes go to the callback that `consume` gave it, and not to this listener. */
type ChannelListener = Omit<ContentListener, 'fetched'>;

export type ContentPathFactory = (channel: Native, listener: ChannelListener) => ContentPath;

interface Confirm {
  readonly deliveryTag: number;
  readonly multiple: boolean;
}

/** Carries a channel's messages through amqplib's own codec, for when the fast path is off. */
export function standardPath(channel: Native, listener: ChannelListener, frameLimit: number): ContentPath {
  channel.on('return', (message: Message) => listener.returned(incoming(message)));
  channel.on('ack', (ack: Confirm) => listener.confirmed(ack.deliveryTag, ack.multiple, true));
  channel.on('nack', (nack: Confirm) => listener.confirmed(nack.deliveryTag, nack.multiple, false));
  return {
    publish({ exchange, routingKey, body, properties, mandatory }) {
      // Object.assign, since on Node 20 a spread with a further key makes a new hidden class each time.
      const options = Object.assign({ mandatory }, properties);
      if (PROPERTY_BYTES in options) cutGrownText(options);
      if (options.headers) {
        options.headers = withoutEncodedFields(options.headers);
        if (frameLimit < 2 * MAX_TABLE_BYTES) checkFitsFrame(options, frameLimit);
      }
      return channel.publish(exchange, routingKey, body, options);
    },
    ack: (deliveryTag, multiple) => channel.ack({ fields: { deliveryTag } } as Message, multiple),
    nack: (deliveryTag, requeue) => channel.nack({ fields: { deliveryTag } } as Message, false, requeue),
    get: (queue) => channel.get(queue).then((message) => (message ? incoming(message) : undefined)),
    release: ignore,
  };
}

export function incoming({ fields, content, properties }: Message): IncomingMessage {
  return {
    exchange: fields.exchange,
    routingKey: fields.routingKey,
    body: content,
    properties: properties as MessageProperties,
    deliveryTag: fields.deliveryTag,
    redelivered: fields.redelivered,
  };
}

/** Properties cannot span frames, and a frame that is too large closes the connection. */
function checkFitsFrame({ headers = {}, ...rest }: MessageProperties, frameLimit: number): void {
  const bytes = tableBytes(headers, 'headers', -Infinity) + tableBytes(rest) + 32;
  if (bytes > frameLimit) throw new HeadersTooLargeError(frameLimit);
}

/** Each byte that is not UTF-8 has grown to three in the text that stands for it. */
function cutGrownText(properties: object): void {
  for (const [name, value] of Object.entries(properties)) {
    if (typeof value === 'string') Reflect.set(properties, name, cutToBytes(value, MAX_SHORT_BYTES));
  }
}

/** amqplib cannot write the values that an imported message holds as bytes, so it gets the nearest that it can. */
function withoutEncodedFields(table: MessageHeaders): MessageHeaders {
  if (!Object.values(table).some((value) => typeof value === 'object')) return table;
  return Object.fromEntries(Object.entries(table).map(([name, value]) => [name, nearest(value)]));
}

function nearest(value: unknown): unknown {
  if (isEncodedField(value)) return plainValue(value);
  if (Array.isArray(value)) return value.map(nearest);
  if (!isPlainObject(value)) return value;
  const isWrapped = value['!'] === 'table' && isPlainObject(value.value);
  return isWrapped
    ? { '!': 'table', value: withoutEncodedFields(value.value as MessageHeaders) }
    : withoutEncodedFields(value);
}

/** Why a connection cannot use the fast path, or `undefined` when it can. Ask after the handshake. */
export function fastPathObstacle({ socket, amqplibVersion }: SocketReader): string | undefined {
  if (!socket) return "this runtime's sockets do not support it";
  if (amqplibVersion !== undefined && TESTED_VERSIONS.includes(amqplibVersion)) return undefined;
  return `it is tested with amqplib ${TESTED_VERSIONS.join(' and ')}, and ${amqplibVersion ?? 'an unknown version'} is installed`;
}

/** Carries one connection's messages, acks and confirms through our own codec, in a few socket writes a tick. */
export class FastPath {
  private readonly batch: WriteBatch;
  private readonly frameMax: number;
  /** The writers that were told that the socket is full, and wait for `drain`. */
  private readonly congested: Set<EventEmitter> = new Set();

  constructor(
    model: ChannelModel,
    private readonly reader: SocketReader,
  ) {
    const socket = reader.socket as Socket;
    this.batch = new WriteBatch(socket);
    this.frameMax = frameLimit(model);
    socket.on('drain', () => {
      const waiting = [...this.congested];
      this.congested.clear();
      for (const writer of waiting) writer.emit('drain');
    });
    divertFrames(model, (frame, stream) => {
      this.batch.append(frame);
      return this.wrote(stream);
    });
  }

  forChannel(channel: Native, listener: ChannelListener): ContentPath {
    const { batch, frameMax, reader } = this;
    const number = channelNumber(channel);
    const answers: (IncomingMessage | undefined)[] = [];
    const fetched = (message: IncomingMessage | undefined): void => {
      answers.push(message);
      // amqplib sent the request, and holds back the channel's next one until it sees an answer.
      reader.forward(getEmptyFrame(number));
    };
    reader.content.listen(number, { ...listener, fetched });
    const release = (): void => reader.content.forget(number);
    channel.on('close', release);
    return {
      publish: (message) => {
        writePublish(batch, number, frameMax, message);
        return this.wrote(channel);
      },
      ack: (deliveryTag, multiple) => writeAck(batch, number, deliveryTag, multiple),
      nack: (deliveryTag, requeue) => writeNack(batch, number, deliveryTag, requeue),
      get: (queue) => channel.get(queue).then(() => answers.shift()),
      release,
    };
  }

  /** Writes what is waiting, and delivers no more. The connection is about to be closed. */
  stop(): void {
    this.batch.flush();
    this.reader.content.forgetAll();
  }

  /** Returns whether there is room for more. */
  private wrote(writer: EventEmitter): boolean {
    this.batch.flushIfLarge();
    const { hasRoom } = this.batch;
    if (!hasRoom) this.congested.add(writer);
    return hasRoom;
  }
}

function getEmptyFrame(channel: number): Buffer {
  const frame = Buffer.from('01000000000005003c004800ce', 'hex');
  frame.writeUInt16BE(channel, 1);
  return frame;
}

const HEARTBEAT = Buffer.from('08000000000000ce', 'hex');
/** Well under the shortest heartbeat, which is one second. */
const SIGN_OF_LIFE_MS = 200;

/**
 * Reads a connection's socket through Node's `onread` option. Messages and confirms go to `content`. Every other
 * frame is copied and pushed into the socket's stream, where amqplib reads it as if it had come from the network.
 */
export class SocketReader {
  readonly content: ContentReader = new ContentReader();
  /** For the socket's options. `undefined` on a runtime whose sockets do not work as Node's do. */
  readonly onread: OnReadOpts | undefined;
  /** Known from the first read on. */
  socket: Socket | undefined;
  /** The version that amqplib gave the broker in the handshake. amqplib exports none, and a bundle has no package.json. */
  amqplibVersion: string | undefined;
  private readonly buffer: ReadBuffer = new ReadBuffer();
  private readonly splitter: FrameSplitter = new FrameSplitter((bytes, start, end) => {
    if (!this.content.read(bytes, start, end)) this.forward(Buffer.from(bytes.subarray(start, end)));
  });
  private nextSignOfLife: number = Infinity;

  constructor(private readonly clock: Clock) {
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

  /** Until then, amqplib would take a heartbeat for a wrong answer. */
  handshakeEnded(): void {
    this.nextSignOfLife = 0;
  }

  /** Hands amqplib a whole frame, which must not change afterwards. */
  forward(frame: Buffer): void {
    // The stream would say 'readable' a tick later, after messages that came behind this frame.
    this.socket?.push(frame);
    this.socket?.emit('readable');
  }

  private read(socket: Socket, length: number): void {
    if (!this.socket) this.watchHandshake((this.socket = socket));
    if (socket.destroyed) return;
    try {
      const frames = this.splitter.feed(this.buffer.bytes, length);
      this.buffer.fitTo(length, frames);
      this.showSignOfLife();
    } catch (error) {
      // amqplib ends the connection on a socket's error, and gives this one as the reason.
      socket.destroy(error as Error);
    }
  }

  /** The broker sends no heartbeats while it sends messages, and amqplib, which sees none of those, would time out. */
  private showSignOfLife(): void {
    const now = this.clock.elapsed();
    if (now < this.nextSignOfLife) return;
    this.nextSignOfLife = now + SIGN_OF_LIFE_MS;
    this.forward(HEARTBEAT);
  }

  /** amqplib answers the broker's first frame with `connection.start-ok`, which starts with its client properties. */
  private watchHandshake(socket: Socket): void {
    socket.write = (...written: unknown[]): boolean => {
      Reflect.deleteProperty(socket, 'write');
      this.amqplibVersion = announcedVersion(written[0]);
      return socket.write(...(written as [Buffer]));
    };
  }
}

function announcedVersion(frame: unknown): string | undefined {
  if (!Buffer.isBuffer(frame)) return undefined;
  const decoder = new FieldDecoder();
  decoder.start(frame, FRAME_HEAD_BYTES, frame.length - 1);
  const table = decoder.uint32() === CONNECTION_START_OK ? decoder.table() : undefined;
  const { product, version } = table ? readTable(table, 'plain') : {};
  return product === 'amqplib' && typeof version === 'string' ? version : undefined;
}

/** amqplib does not show its socket, so `this` in Node's callback is the way to it. */
function isCalledOnItsSocket(onread: OnReadOpts): boolean {
  const socket = new Socket({ onread } as SocketConstructorOpts);
  return Object.getOwnPropertySymbols(socket).some((key) => Reflect.get(socket, key) === onread.callback);
}
