import type { Clock, Timer } from './clock.js';
import { Fifo, type Place } from './fifo.js';

interface Expiring {
  expire(): void;
}

class DueEntry {
  constructor(
    readonly dueAt: number,
    readonly target: Expiring,
  ) {}
}

export type Deadline = Place<DueEntry>;

interface Line {
  readonly entries: Fifo<DueEntry>;
  timer: Timer;
}

/** Idle lines are swept this often, so that one-off durations do not pile up. */
const MAX_SLEEP_MS = 1000;

/**
 * Deadlines for every message, at the cost of one timer for each distinct duration:
 * deadlines of one duration expire in the order in which they were set.
 */
export class Deadlines {
  private readonly lines = new Map<number, Line>();

  constructor(private readonly clock: Clock) {}

  set(durationMs: number, target: Expiring): Deadline {
    let line = this.lines.get(durationMs);
    if (!line) {
      line = { entries: new Fifo(), timer: this.wake(durationMs, durationMs) };
      this.lines.set(durationMs, line);
    }
    return line.entries.push(new DueEntry(this.clock.elapsed() + durationMs, target));
  }

  clear(): void {
    for (const line of this.lines.values()) line.timer.cancel();
    this.lines.clear();
  }

  private wake(durationMs: number, inMs: number): Timer {
    return this.clock.after(Math.min(Math.ceil(inMs), MAX_SLEEP_MS), () => this.sweep(durationMs));
  }

  private sweep(durationMs: number): void {
    const line = this.lines.get(durationMs);
    if (!line) return;
    const now = this.clock.elapsed();
    while (line.entries.first && line.entries.first.dueAt <= now) line.entries.shift()?.target.expire();
    if (line.entries.first) line.timer = this.wake(durationMs, line.entries.first.dueAt - now);
    else this.lines.delete(durationMs);
  }
}
