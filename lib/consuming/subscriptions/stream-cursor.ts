import type { StreamOffset } from '../handlers/handler-options.js';
import type { StreamTail } from './stream-tail.js';

/** How far this clock may be ahead of the broker's. */
const CLOCK_SKEW_MS = 60_000;

/** Where a consumer of a stream queue goes on after a reconnect: at the first message that it did not finish. */
export class StreamCursor {
  private readonly unfinished = new Set<number>();
  private next: StreamOffset;

  constructor(start: StreamOffset) {
    this.next = start;
  }

  /** Whether its position means something else each time that it is asked for. */
  get isRelative(): boolean {
    return this.next === 'next' || this.next === 'last';
  }

  delivered(offset: number | undefined): void {
    if (offset === undefined) return;
    this.unfinished.add(offset);
    this.next = offset + 1;
  }

  finished(offset: number | undefined): void {
    if (offset !== undefined) this.unfinished.delete(offset);
  }

  /** The value of `x-stream-offset` for a new consumer. */
  position(): unknown {
    // Offsets arrive in rising order, so the first is the lowest.
    this.next = this.unfinished.values().next().value ?? this.next;
    this.unfinished.clear();
    const { next } = this;
    if (next instanceof Date) return { '!': 'timestamp', value: Math.floor(next.getTime() / 1000) };
    return typeof next === 'number' ? { '!': 'long', value: next } : next;
  }

  /**
   * Asked for again after an outage, `next` and `last` would skip what came during it. `tail` is how the stream
   * ended just before attaching. Without one it looked empty, and in an empty stream any earlier time is exact.
   */
  attached(tail: StreamTail | undefined, since: Date): void {
    if (!this.isRelative) return;
    if (tail) this.next = this.next === 'last' ? tail.first : tail.last + 1;
    else this.next = new Date(since.getTime() - CLOCK_SKEW_MS);
  }
}
