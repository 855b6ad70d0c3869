import type { Clock, Timer } from '../../primitives/clock.js';
import type { Delivery } from '../channel/delivery.js';
import type { BatchOptions } from '../handlers/handler-options.js';

/** A batch that is due, and may still be waiting for a slot or for the rate limit. */
export interface DueBatch {
  /** Adds a delivery, unless the batch is full or has begun. */
  join(delivery: Delivery): boolean;
}

/**
 * Gathers deliveries until there are `size` of them, or the first has waited `waitMs`. A batch that must then wait goes
 * on filling. Otherwise small batches would use up the prefetch, and each would make room only for another small one.
 */
export class Batcher {
  private items: Delivery[] = [];
  private share: number = 0;
  private last: DueBatch | undefined;
  private wait: Timer | undefined;

  constructor(
    private readonly options: BatchOptions,
    private readonly clock: Clock,
    private readonly schedule: (items: Delivery[]) => DueBatch,
  ) {}

  /** `share` is the part of the room for heavy payloads that the delivery takes. A batch ends when it has used that room. */
  add(delivery: Delivery, share: number): void {
    if (share === 0 && this.last?.join(delivery)) return;
    if (this.share + share > 1) this.flush();
    this.last = undefined;
    this.share += share;
    if (this.items.push(delivery) >= this.options.size || this.share >= 1) this.flush();
    else this.wait ??= this.clock.delays(delivery.queue).after(this.options.waitMs, () => this.flush());
  }

  flush(): void {
    const { items } = this;
    this.wait?.cancel();
    this.wait = undefined;
    this.items = [];
    this.share = 0;
    if (items.length === 0) return;
    const batch = this.schedule(items);
    if (items.length < this.options.size) this.last = batch;
  }
}
