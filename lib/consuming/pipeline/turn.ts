import type { Clock } from '../../primitives/clock.js';
import { getHeapStatistics } from 'node:v8';
import { NOT_YET, type Scale } from '../../messages/codecs/body-limits.js';

/** What the heavy payloads of the whole process may take together, since they share one heap. */
export const HEAP_SHARE = getHeapStatistics().heap_size_limit / 4;

/**
 * The holder of a turn may be waiting for a request to its own handler, or for the next delivery of `consumers.stream`.
 * So those wait only this long for each turn ahead of them.
 */
const PATIENCE_MS = 5000;

const holding = new Set<Turn>();
const waiting = new Map<Turn, () => void>();

/**
 * The right to hold a heavy payload. A lane, such as a handler, can always have one turn whatever the others hold, so no
 * lane waits for another. It gets more while they fit in the heap's share.
 */
export class Turn implements Scale {
  /** The weight is 0 until a heavy body has been seen. */
  weight: number = 0;

  /** `bodies` is how many payloads the turn is for. One that a holder may be waiting for needs a `clock` for its patience. */
  constructor(
    private readonly lane: object,
    private readonly bodies: number = 1,
    private readonly clock?: Clock,
  ) {}

  get isWanted(): boolean {
    return this.weight > 0 && !holding.has(this);
  }

  weigh(bytes: number): void {
    if (holding.has(this)) return;
    this.weight = Math.max(this.weight, bytes * this.bodies);
    throw NOT_YET;
  }

  take(): Promise<void> {
    return new Promise((resolve) => {
      const place = [...waiting.keys()].filter(({ lane }) => lane === this.lane).length + 1;
      const begin = (): void => {
        patience?.cancel();
        waiting.delete(this);
        holding.add(this);
        resolve();
      };
      const patience = this.clock?.after(place * PATIENCE_MS, begin).unref();
      waiting.set(this, begin);
      Turn.admit();
    });
  }

  release(): void {
    if (holding.delete(this)) Turn.admit();
  }

  private static admit(): void {
    const blocked = new Set<object>();
    for (const [turn, begin] of waiting) {
      if (blocked.has(turn.lane)) continue;
      const holders = [...holding];
      const fits = holders.reduce((sum, { weight }) => sum + weight, turn.weight) <= HEAP_SHARE;
      if (fits || !holders.some(({ lane }) => lane === turn.lane)) begin();
      else blocked.add(turn.lane);
    }
  }
}
