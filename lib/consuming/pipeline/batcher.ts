import type { Clock } from '../../async/clock.js';
import type { BatchOptions } from '../handlers/handler-options.js';

/** Gathers items until there are `size` of them, or the first has waited `waitMs`. */
export class Batcher<T extends { readonly queue: string }> {
  private items: T[] = [];
  private cancelWait: (() => void) | undefined;

  constructor(
    private readonly options: BatchOptions,
    private readonly clock: Clock,
    private readonly deliver: (items: T[]) => void,
  ) {}

  add(item: T): void {
    if (this.items.push(item) >= this.options.size) this.flush();
    else this.cancelWait ??= this.clock.after(this.options.waitMs, () => this.flush(), item.queue);
  }

  flush(): void {
    const { items } = this;
    this.cancelWait?.();
    this.cancelWait = undefined;
    this.items = [];
    if (items.length > 0) this.deliver(items);
  }
}
