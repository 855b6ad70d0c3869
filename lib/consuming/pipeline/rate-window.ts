import { Fifo } from '../../primitives/fifo.js';
import type { RateLimitOptions } from '../handlers/outage-options.js';

/** Remembers when the recent attempts started. Unlike a token bucket, it lets no window hold more than `max`. */
export class RateWindow {
  private readonly starts = new Fifo<{ at: number }>();

  constructor(
    readonly options: RateLimitOptions,
    private readonly now: () => number,
  ) {}

  /** How many attempts may start now. */
  get room(): number {
    const { starts, options } = this;
    const expired = this.now() - options.perMs;
    while (starts.first && starts.first.at <= expired) starts.shift();
    return options.max - starts.size;
  }

  get waitMs(): number {
    if (this.room > 0) return 0;
    return Math.max(Math.ceil((this.starts.first?.at ?? 0) + this.options.perMs - this.now()), 1);
  }

  /** The start is dated when `start` returns, which is never before the handler's first line ran. */
  count(start: () => void): void {
    const entry = this.starts.push({ at: this.now() }).value;
    start();
    entry.at = this.now();
  }
}
