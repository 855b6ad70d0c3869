import type { IncomingMessage, MessageProperties } from '../../messages/message.js';
import {
  type PropertyBytes,
  receivedProperties,
  type TextProperty,
  type WireProperties,
} from '../../messages/received-properties.js';
import { checkLayout, isShortAscii } from '../../messages/wire/table-layout.js';
import { isExactText } from '../../messages/wire/table-reader.js';
import { Basic, BASIC_CLASS, Flag, Frame, FRAME_HEAD_BYTES, NO_BYTES } from './framing.js';

/** Gets the messages and confirms of one channel. */
export interface ContentListener {
  delivered(consumerTag: string, message: IncomingMessage): void;
  returned(message: IncomingMessage): void;
  /** The answer to `basic.get`: a message, or `undefined` when the queue is empty. */
  fetched(message: IncomingMessage | undefined): void;
  confirmed(sequence: number, multiple: boolean, accepted: boolean): void;
}

type Unfinished = { -readonly [Key in keyof IncomingMessage]: IncomingMessage[Key] };

/** A message comes as a method frame, a header frame and its body frames. Channels may interleave theirs. */
interface ChannelContent {
  readonly listener: ContentListener;
  /** The type of the frame that is due next. */
  expects: number;
  method: number;
  consumerTag: string;
  message: Unfinished | undefined;
  bodyBytes: number;
  filled: number;
}

/** The size that a header frame announces is believed up to this. Beyond it, the body grows as its frames arrive. */
const MAX_RESERVED_BYTES = 2 * 1024 * 1024;
/** RabbitMQ cannot be configured to take a message of even half this size. */
const MAX_BODY_BYTES = 2 ** 31;

const NO_PROPERTIES: MessageProperties = {};

/** Turns the frames that every message brings into messages and confirms, for the channels that listen. */
export class ContentReader {
  private readonly decoder: FieldDecoder = new FieldDecoder();
  private readonly channels: Map<number, ChannelContent> = new Map();

  listen(channel: number, listener: ContentListener): void {
    this.channels.set(channel, {
      listener,
      expects: Frame.method,
      method: 0,
      consumerTag: '',
      message: undefined,
      bodyBytes: 0,
      filled: 0,
    });
  }

  forget(channel: number): void {
    this.channels.delete(channel);
  }

  forgetAll(): void {
    this.channels.clear();
  }

  /** Returns `false` for a frame that is not its business. Throws for one that is malformed or out of place. */
  read(bytes: Buffer, start: number, end: number): boolean {
    const content = this.channels.get(((bytes[start + 1] as number) << 8) | (bytes[start + 2] as number));
    if (!content) return false;
    const type = bytes[start];
    if (type !== content.expects) {
      throw new Error(`A frame of type ${type} came where one of type ${content.expects} was due`);
    }
    if (type === Frame.body) return this.readBody(content, bytes, start + FRAME_HEAD_BYTES, end - 1);
    this.decoder.start(bytes, start + FRAME_HEAD_BYTES, end - 1);
    return type === Frame.method ? this.readMethod(content) : this.readHeader(content);
  }

  private readMethod(content: ChannelContent): boolean {
    const { decoder } = this;
    const method = decoder.uint32();
    if (method === Basic.ack || method === Basic.nack) {
      const sequence = decoder.uint64();
      const multiple = (decoder.uint8() & 1) === 1;
      decoder.finish();
      content.listener.confirmed(sequence, multiple, method === Basic.ack);
      return true;
    }
    if (method === Basic.getEmpty) {
      content.listener.fetched(undefined);
      return true;
    }
    if (method !== Basic.deliver && method !== Basic.getOk && method !== Basic.return) return false;

    let deliveryTag = 0;
    let redelivered = false;
    if (method === Basic.deliver) content.consumerTag = decoder.text(Slot.consumerTag);
    if (method === Basic.return) {
      // The reply's code and text, which are always those of NO_ROUTE.
      decoder.uint16();
      decoder.text(Slot.other);
    } else {
      deliveryTag = decoder.uint64();
      redelivered = (decoder.uint8() & 1) === 1;
    }
    const exchange = decoder.text(Slot.exchange);
    const routingKey = decoder.text(Slot.routingKey);
    // The number of messages that are left in the queue.
    if (method === Basic.getOk) decoder.uint32();
    decoder.finish();
    content.message = {
      exchange,
      routingKey,
      body: NO_BYTES,
      properties: NO_PROPERTIES,
      deliveryTag,
      redelivered,
    };
    content.method = method;
    content.expects = Frame.header;
    return true;
  }

  private readHeader(content: ChannelContent): true {
    const { decoder } = this;
    const message = content.message as Unfinished;
    if (decoder.uint32() >>> 16 !== BASIC_CLASS) throw new Error('A header frame came for an unknown class');
    const bodyBytes = decoder.uint64();
    if (bodyBytes > MAX_BODY_BYTES) throw new Error(`A header frame announced a body of ${bodyBytes} bytes`);
    message.properties = decoder.properties();
    decoder.finish();
    message.body = Buffer.allocUnsafe(Math.min(bodyBytes, MAX_RESERVED_BYTES));
    content.bodyBytes = bodyBytes;
    content.filled = 0;
    content.expects = Frame.body;
    if (bodyBytes === 0) this.complete(content, message);
    return true;
  }

  private readBody(content: ChannelContent, bytes: Buffer, start: number, end: number): true {
    const message = content.message as Unfinished;
    const filled = content.filled + end - start;
    if (filled > content.bodyBytes) throw new Error('A body frame came with more bytes than were announced');
    if (filled > message.body.length) {
      const larger = Buffer.allocUnsafe(Math.min(content.bodyBytes, 4 * filled));
      message.body.copy(larger, 0, 0, content.filled);
      message.body = larger;
    }
    bytes.copy(message.body, content.filled, start, end);
    content.filled = filled;
    if (filled === content.bodyBytes) this.complete(content, message);
    return true;
  }

  private complete(content: ChannelContent, message: IncomingMessage): void {
    const { listener, method } = content;
    content.expects = Frame.method;
    content.message = undefined;
    if (method === Basic.deliver) listener.delivered(content.consumerTag, message);
    else if (method === Basic.return) listener.returned(message);
    else listener.fetched(message);
  }
}

/** Strings that tend to repeat from message to message. The decoder remembers the last one in each slot. */
const Slot = {
  consumerTag: 0,
  exchange: 1,
  routingKey: 2,
  contentType: 3,
  expiration: 4,
  type: 5,
  appId: 6,
  /** The message id is often the same as the correlation id. */
  id: 7,
  replyTo: 8,
  other: 9,
} as const;

/** Reads the fields of one frame at a time. What it returns shares no memory with the frame. */
export class FieldDecoder {
  private bytes: Buffer = NO_BYTES;
  private at: number = 0;
  private end: number = 0;
  private readonly recent: string[] = Object.keys(Slot).map(() => '');
  private propertyBytes: PropertyBytes | undefined;

  /** The frame's payload is from `at` up to `end`. */
  start(bytes: Buffer, at: number, end: number): void {
    this.bytes = bytes;
    this.at = at;
    this.end = end;
  }

  /** Throws unless the fields that were read took exactly the payload. Trust what was read only after this. */
  finish(): void {
    if (this.at !== this.end) throw new Error('A frame is malformed: its fields do not match its size');
  }

  /** The same keys and values as amqplib gives. The header table is checked here, and decoded when it is read. */
  properties(): WireProperties {
    const flags = this.uint16();
    if (flags === 0) return {};
    this.propertyBytes = undefined;
    const contentType = flags & Flag.contentType ? this.text(Slot.contentType, 'contentType') : undefined;
    const contentEncoding =
      flags & Flag.contentEncoding ? this.text(Slot.other, 'contentEncoding') : undefined;
    const table = flags & Flag.headers ? this.table() : undefined;
    const values: WireProperties = {
      contentType,
      contentEncoding,
      headers: flags & Flag.headers ? {} : undefined,
      deliveryMode: flags & Flag.deliveryMode ? this.uint8() : undefined,
      priority: flags & Flag.priority ? this.uint8() : undefined,
      correlationId: flags & Flag.correlationId ? this.text(Slot.id, 'correlationId') : undefined,
      replyTo: flags & Flag.replyTo ? this.text(Slot.replyTo, 'replyTo') : undefined,
      expiration: flags & Flag.expiration ? this.text(Slot.expiration, 'expiration') : undefined,
      messageId: flags & Flag.messageId ? this.text(Slot.id, 'messageId') : undefined,
      timestamp: flags & Flag.timestamp ? this.timestamp() : undefined,
      type: flags & Flag.type ? this.text(Slot.type, 'type') : undefined,
      userId: flags & Flag.userId ? this.text(Slot.other, 'userId') : undefined,
      appId: flags & Flag.appId ? this.text(Slot.appId, 'appId') : undefined,
      clusterId: flags & Flag.clusterId ? this.text(Slot.other, 'clusterId') : undefined,
    };
    const properties = this.propertyBytes;
    return table || properties ? receivedProperties(values, { table, properties }) : values;
  }

  /** The entries of a field table, or `undefined` for an empty one. */
  table(): Buffer | undefined {
    const length = this.uint32();
    if (length === 0) return undefined;
    if (this.at + length > this.end)
      throw new Error('A header table is malformed: it is longer than its frame');
    const table = this.copy(this.at, (this.at += length));
    checkLayout(table);
    return table;
  }

  uint8(): number {
    return this.bytes[this.at++] ?? 0;
  }

  uint16(): number {
    return (this.uint8() << 8) | this.uint8();
  }

  uint32(): number {
    return ((this.uint16() << 16) | this.uint16()) >>> 0;
  }

  uint64(): number {
    const high = this.uint32();
    return high === 0 ? this.uint32() : high * 2 ** 32 + this.uint32();
  }

  /** A short string. Comparing it with the slot's last one costs less than making a new string and hashing it. */
  text(slot: number, property?: TextProperty): string {
    const { bytes, at } = this;
    const last = this.recent[slot] as string;
    const length = this.uint8();
    this.at += length;
    if (isShortAscii(bytes, at, last)) return last;
    const text = (this.recent[slot] = bytes.toString('utf8', at + 1, this.at));
    if (property && !isExactText(text, bytes, at + 1, this.at)) this.keep(property, at + 1);
    return text;
  }

  private timestamp(): number {
    const seconds = this.uint64();
    if (seconds > Number.MAX_SAFE_INTEGER) this.keep('timestamp', this.at - 8);
    return seconds;
  }

  private keep(property: keyof PropertyBytes, start: number): void {
    (this.propertyBytes ??= {})[property] = this.copy(start, this.at);
  }

  private copy(start: number, end: number): Buffer {
    const copy = Buffer.allocUnsafe(end - start);
    this.bytes.copy(copy, 0, start, end);
    return copy;
  }
}
