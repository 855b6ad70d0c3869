import { type RabbitError, refusal } from '../../primitives/errors.js';
import { tableBytes } from '../../messages/field-table.js';
import { describeRoute, type WireMessage } from '../../messages/message.js';

/** The cap on messages that are waiting or unconfirmed. */
export class BufferLimit {
  count: number = 0;
  bytes: number = 0;

  /** `sink.unavailableReason` tells the user why the buffer does not empty. */
  constructor(
    readonly maxCount: number,
    readonly maxBytes: number,
    private readonly sink?: { readonly unavailableReason: string | undefined },
  ) {}

  get isHalfFull(): boolean {
    return this.count * 2 >= this.maxCount || this.bytes * 2 >= this.maxBytes;
  }

  /** Gives the message's weight in bytes, or throws `BUFFER_FULL` when it does not fit. */
  demandRoom(message: WireMessage): number {
    const { body, properties } = message;
    const weight = body.length + (properties.headers ? tableBytes(properties.headers) : 0);
    if (this.count >= this.maxCount || this.bytes + weight > this.maxBytes) throw this.full(message);
    return weight;
  }

  /** Counts the message, and gives the weight to pass to `release`. Throws `BUFFER_FULL`. */
  reserve(message: WireMessage): number {
    const weight = this.demandRoom(message);
    this.count++;
    this.bytes += weight;
    return weight;
  }

  release(weight: number): void {
    this.count--;
    this.bytes -= weight;
  }

  private full(message: WireMessage): RabbitError {
    const held = `${this.count} messages of ${this.bytes} bytes are unconfirmed`;
    const caps = `maxBuffered is ${this.maxCount} and maxBufferedBytes is ${this.maxBytes}`;
    const why = [held, caps, this.sink?.unavailableReason].filter(Boolean).join('; ');
    return refusal('BUFFER_FULL', `Publishing to ${describeRoute(message)} failed: ${why}`);
  }
}
