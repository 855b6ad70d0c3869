import { Clock } from '../../lib/primitives/clock.js';

/**
 * Passes each short sleep at once, as between two polls or two paced messages, and counts it as elapsed. Timers keep
 * the real rate, so a stall of the machine ends no deadline early.
 */
export class SleeplessClock extends Clock {
  private sleptMs = 0;

  override elapsed(): number {
    return super.elapsed() + this.sleptMs;
  }

  override sleep(delayMs: number, signal?: AbortSignal): Promise<void> {
    if (delayMs > 500) return super.sleep(delayMs, signal);
    this.sleptMs += delayMs;
    return new Promise((resolve) => this.soon(resolve));
  }
}
