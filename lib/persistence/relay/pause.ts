import { performance } from 'node:perf_hooks';

/** The pause between two rounds of a loop, which others may shorten, even before it begins. */
export class Pause {
  private endsAt: number = Infinity;
  private timer: NodeJS.Timeout | undefined;
  private resume: (() => void) | undefined;

  wait(delayMs: number): Promise<void> {
    return new Promise((resolve) => {
      this.resume = resolve;
      this.endsAt = Math.min(this.endsAt, performance.now() + delayMs);
      this.arm();
    });
  }

  endWithin(delayMs: number): void {
    const endsAt = performance.now() + delayMs;
    if (endsAt >= this.endsAt) return;
    this.endsAt = endsAt;
    if (this.resume) this.arm();
  }

  private arm(): void {
    clearTimeout(this.timer);
    const remainingMs = this.endsAt - performance.now();
    if (remainingMs > 0) this.timer = setTimeout(() => this.end(), remainingMs);
    else this.end();
  }

  private end(): void {
    const { resume } = this;
    this.resume = undefined;
    this.endsAt = Infinity;
    resume?.();
  }
}
