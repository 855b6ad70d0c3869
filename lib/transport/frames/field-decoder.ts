import type { ConsumeMessageFields } from 'amqplib';
import type { MessageProperties } from '../../message/message.js';
import { Flag } from './frame-layout.js';

export interface ConfirmFields {
  deliveryTag: number;
  multiple: boolean;
}

/** Strings that tend to repeat from message to message, each with a place among the recent ones. */
const [CONSUMER_TAG, EXCHANGE, ROUTING_KEY, CONTENT_TYPE, EXPIRATION, TYPE, APP_ID, ID] = [
  0, 1, 2, 3, 4, 5, 6, 7,
];
const NO_BYTES = Buffer.alloc(0);

/**
 * Reads the fields of the frames that every message brings, to the same values as amqplib, but without its views
 * and big integers. It does not watch the frame's end: the caller compares that with `at` afterwards.
 */
export class FieldDecoder {
  at: number = 0;
  private bytes: Buffer = NO_BYTES;
  private readonly recent: string[] = Array.from({ length: ID + 1 }, () => '');

  start(bytes: Buffer, at: number): void {
    this.bytes = bytes;
    this.at = at;
  }

  delivery(): ConsumeMessageFields {
    return {
      consumerTag: this.repeated(CONSUMER_TAG),
      deliveryTag: this.uint64(),
      redelivered: (this.uint8() & 1) === 1,
      exchange: this.repeated(EXCHANGE),
      routingKey: this.repeated(ROUTING_KEY),
    };
  }

  confirm(): ConfirmFields {
    return { deliveryTag: this.uint64(), multiple: (this.uint8() & 1) === 1 };
  }

  /** `undefined` for a message with headers, whose table is not read here. */
  properties(): (MessageProperties & { clusterId?: string }) | undefined {
    const flags = this.uint16();
    if (flags === 0) return {};
    const contentType = flags & Flag.contentType ? this.repeated(CONTENT_TYPE) : undefined;
    const contentEncoding = flags & Flag.contentEncoding ? this.text() : undefined;
    if (flags & Flag.headers && this.uint32() > 0) return undefined;
    return {
      contentType,
      contentEncoding,
      headers: flags & Flag.headers ? {} : undefined,
      deliveryMode: flags & Flag.deliveryMode ? this.uint8() : undefined,
      priority: flags & Flag.priority ? this.uint8() : undefined,
      correlationId: flags & Flag.correlationId ? this.repeated(ID) : undefined,
      replyTo: flags & Flag.replyTo ? this.text() : undefined,
      expiration: flags & Flag.expiration ? this.repeated(EXPIRATION) : undefined,
      // Often the same as the correlation id.
      messageId: flags & Flag.messageId ? this.repeated(ID) : undefined,
      timestamp: flags & Flag.timestamp ? this.uint64() : undefined,
      type: flags & Flag.type ? this.repeated(TYPE) : undefined,
      userId: flags & Flag.userId ? this.text() : undefined,
      appId: flags & Flag.appId ? this.repeated(APP_ID) : undefined,
      clusterId: flags & Flag.clusterId ? this.text() : undefined,
    };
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

  private text(): string {
    const length = this.uint8();
    return this.bytes.toString('utf8', this.at, (this.at += length));
  }

  /** Comparing with the last one costs less than making a string, and than hashing a new one later. */
  private repeated(place: number): string {
    const { bytes, at } = this;
    const last = this.recent[place] ?? '';
    let left = bytes[at] === last.length ? last.length : -1;
    for (
      let code: number;
      left > 0 && (code = last.charCodeAt(left - 1)) < 0x80 && code === bytes[at + left];
    )
      left--;
    if (left !== 0) return (this.recent[place] = this.text());
    this.at += 1 + last.length;
    return last;
  }
}
