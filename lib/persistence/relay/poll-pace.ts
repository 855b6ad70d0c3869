import { performance } from 'node:perf_hooks';

/** After a write or a read that found rows, the relay looks again this soon. */
export const BUSY_PAUSE_MS = 10;
/** The pause doubles up to this, which is also how often a busy relay looks for scheduled and held messages. */
export const LULL_PAUSE_MS = 100;
/** From then on, the pause is this share of the time for which nothing has happened, up to `pollMs`. */
const IDLE_SHARE = 0.1;

/** How long the relay waits before it looks at the tables again. */
export class PollPace {
  private pauseMs: number = BUSY_PAUSE_MS;
  private busyAt: number = performance.now();

  constructor(private readonly pollMs: number) {}

  busy(): void {
    this.pauseMs = BUSY_PAUSE_MS;
    this.busyAt = performance.now();
  }

  nextPauseMs(): number {
    const { pauseMs } = this;
    this.pauseMs = Math.min(pauseMs * 2, LULL_PAUSE_MS);
    return Math.min(Math.max(pauseMs, (performance.now() - this.busyAt) * IDLE_SHARE), this.pollMs);
  }
}
