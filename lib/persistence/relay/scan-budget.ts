import { performance } from 'node:perf_hooks';

/** A scan is followed by a pause of this many times its length, within these bounds. */
const PAUSE = { factor: 9, minMs: 100, maxMs: 10_000 };

/** Keeps a statement that may scan a whole backlog to about a tenth of the relay's time. */
export class ScanBudget {
  private nextAt: number = 0;

  /** Gives `undefined` while it is too early for another scan. */
  async run<T>(scan: () => Promise<T>): Promise<T | undefined> {
    const startedAt = performance.now();
    if (startedAt < this.nextAt) return undefined;
    try {
      return await scan();
    } finally {
      const now = performance.now();
      this.nextAt = now + Math.min(Math.max(PAUSE.factor * (now - startedAt), PAUSE.minMs), PAUSE.maxMs);
    }
  }

  /** Allows the next scan at once. */
  reset(): void {
    this.nextAt = 0;
  }
}
