import { tableBytes } from '../../message/field-table.js';
import type { WireMessage } from '../../message/message.js';

/** The cap on messages that are waiting or unconfirmed. */
export class BufferLimit {
  count: number = 0;
  bytes: number = 0;

  constructor(
    readonly maxCount: number,
    readonly maxBytes: number,
  ) {}

  take(bytes: number): boolean {
    if (this.count >= this.maxCount || this.bytes + bytes > this.maxBytes) return false;
    this.count++;
    this.bytes += bytes;
    return true;
  }

  give(bytes: number): void {
    this.count--;
    this.bytes -= bytes;
  }
}

export function weightOf({ body, properties }: WireMessage): number {
  return body.length + (properties.headers ? tableBytes(properties.headers) : 0);
}
