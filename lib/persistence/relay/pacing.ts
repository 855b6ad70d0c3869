import type { Clock, Timer } from '../../primitives/clock.js';

/** The pause between two rounds of a loop, which others may shorten, even before it begins. */
export class Pause {
  private endsAt: number = Infinity;
  private timer: Timer | undefined;
  private resume: (() => void) | undefined;

  constructor(private readonly clock: Clock) {}

  wait(delayMs: number): Promise<void> {
    return new Promise((resolve) => {
      this.resume = resolve;
      this.endsAt = Math.min(this.endsAt, this.clock.elapsed() + delayMs);
      this.arm();
    });
  }

  endWithin(delayMs: number): void {
    const endsAt = this.clock.elapsed() + delayMs;
    if (endsAt >= this.endsAt) return;
    this.endsAt = endsAt;
    if (this.resume) this.arm();
  }

  private arm(): void {
    this.timer?.cancel();
    const remainingMs = this.endsAt - this.clock.elapsed();
    if (remainingMs > 0) this.timer = this.clock.after(remainingMs, () => this.end());
    else this.end();
  }

  private end(): void {
    const { resume } = this;
    this.resume = undefined;
    this.endsAt = Infinity;
    resume?.();
  }
}

/** After a write or a read that found rows, the relay looks again this soon. */
export const BUSY_PAUSE_MS = 10;
/** While its window is full, the relay waits this long at most for a batch of confirms. */
export const FULL_PAUSE_MS = 40;
/** The pause doubles up to this, which is also how often a busy relay looks for scheduled and held messages. */
export const LULL_PAUSE_MS = 100;
/** From then on, the pause is this share of the time for which nothing has happened, up to `pollMs`. */
const IDLE_SHARE = 0.1;

/** How long the relay waits before it looks at the tables again. */
export class PollPace {
  private pauseMs: number = BUSY_PAUSE_MS;
  private busyAt: number;

  constructor(
    private readonly clock: Clock,
    private readonly pollMs: number,
  ) {
    this.busyAt = clock.elapsed();
  }

  busy(): void {
    this.pauseMs = BUSY_PAUSE_MS;
    this.busyAt = this.clock.elapsed();
  }

  nextPauseMs(): number {
    const { pauseMs } = this;
    this.pauseMs = Math.min(pauseMs * 2, LULL_PAUSE_MS);
    return Math.min(Math.max(pauseMs, (this.clock.elapsed() - this.busyAt) * IDLE_SHARE), this.pollMs);
  }
}

/** A scan is followed by a pause of this many times its length, within these bounds. */
const PAUSE = { factor: 9, minMs: 100, maxMs: 10_000 };

/** Keeps a statement that may scan a whole backlog to about a tenth of the relay's time. */
export class ScanBudget {
  private nextAt: number = 0;

  constructor(private readonly clock: Clock) {}

  /** Gives `undefined` while it is too early for another scan. */
  async run<T>(scan: () => Promise<T>): Promise<T | undefined> {
    const startedAt = this.clock.elapsed();
    if (startedAt < this.nextAt) return undefined;
    try {
      return await scan();
    } finally {
      const now = this.clock.elapsed();
      this.nextAt = now + Math.min(Math.max(PAUSE.factor * (now - startedAt), PAUSE.minMs), PAUSE.maxMs);
    }
  }

  /** Allows the next scan at once. */
  reset(): void {
    this.nextAt = 0;
  }
}
