import { createHash } from 'node:crypto';
import type { Delivery } from '../channel/delivery.js';

const MAX_ENTRIES = 10_000;

/** Remembers something about a message until the broker delivers it again. When it is full, the oldest entry goes. */
export class MessageMemory<T> {
  private readonly entries = new Map<string, T>();

  get(delivery: Delivery): T | undefined {
    return this.entries.size === 0 ? undefined : this.entries.get(identity(delivery));
  }

  set(delivery: Delivery, value: T): void {
    if (this.entries.size >= MAX_ENTRIES) this.entries.delete(this.entries.keys().next().value as string);
    this.entries.set(identity(delivery), value);
  }

  take(delivery: Delivery): T | undefined {
    const value = this.get(delivery);
    if (value !== undefined) this.entries.delete(identity(delivery));
    return value;
  }
}

function identity({ queue, message }: Delivery): string {
  const id = message.properties.messageId ?? createHash('sha1').update(message.body).digest('base64');
  return `${queue}\0${id}`;
}
