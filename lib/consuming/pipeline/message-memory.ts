import type { QueuePlan } from '../handlers/queue-plan.js';
import { type Delivery, identityOf } from '../channel/delivery.js';

const MAX_ENTRIES = 10_000;

/** Remembers something about a message until the broker delivers it again. When it is full, the oldest entry goes. */
export class MessageMemory<T> {
  private readonly entries = new Map<string, T>();

  get(delivery: Delivery): T | undefined {
    return this.entries.size === 0 ? undefined : this.entries.get(identityOf(delivery));
  }

  set(delivery: Delivery, value: T): void {
    if (this.entries.size >= MAX_ENTRIES) this.entries.delete(this.entries.keys().next().value as string);
    this.entries.set(identityOf(delivery), value);
  }

  take(delivery: Delivery): T | undefined {
    const value = this.get(delivery);
    if (value !== undefined) this.entries.delete(identityOf(delivery));
    return value;
  }

  /** Like `take`, but not for a first delivery, which can only look alike. A stream marks none as redelivered. */
  takeIfBack(delivery: Delivery, { queueKind }: QueuePlan): T | undefined {
    return delivery.message.redelivered || queueKind === 'stream' ? this.take(delivery) : undefined;
  }
}
