import {
  type PropertyBytes,
  receivedProperties,
  type TextProperty,
  type WireProperties,
} from '../../messages/received-properties.js';
import { checkLayout, isShortAscii } from '../../messages/wire/table-layout.js';
import { isExactText } from '../../messages/wire/table-reader.js';
import { Flag, NO_BYTES } from './framing.js';

/** Strings that tend to repeat from message to message. The decoder remembers the last one in each slot. */
export const Slot = {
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
