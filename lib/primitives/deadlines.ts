import { performance } from 'node:perf_hooks';
import { Fifo, type Place } from './fifo.js';

export interface Expiring {
  expire(): void;
}

interface Entry {
  readonly dueAt: number;
  readonly target: Expiring;
}

/** Cancelled with `leave()`. */
export type Deadline = Place<Entry>;

interface Line {
  readonly entries: Fifo<Entry>;
  timer: NodeJS.Timeout;
}

/** Idle lines are swept this often, so that one-off durations do not pile up. */
const MAX_SLEEP_MS = 1000;

/**
 * Deadlines for every message, at the cost of one timer for each distinct duration:
 * those of one duration expire in the order in which they were set.
 */
export class Deadlines {
  private readonly lines = new Map<number, Line>();

  set(durationMs: number, target: Expiring): Deadline {
    let line = this.lines.get(durationMs);
    if (!line) {
      line = { entries: new Fifo(), timer: this.wake(durationMs, durationMs) };
      this.lines.set(durationMs, line);
    }
    return line.entries.push({ dueAt: performance.now() + durationMs, target });
  }

  clear(): void {
    for (const line of this.lines.values()) clearTimeout(line.timer);
    this.lines.clear();
  }

  private wake(durationMs: number, inMs: number): NodeJS.Timeout {
    return setTimeout(() => this.sweep(durationMs), Math.min(Math.ceil(inMs), MAX_SLEEP_MS));
  }

  private sweep(durationMs: number): void {
    const line = this.lines.get(durationMs);
    if (!line) return;
    const now = performance.now();
    while (line.entries.first && line.entries.first.dueAt <= now) line.entries.shift()?.target.expire();
    if (line.entries.first) line.timer = this.wake(durationMs, line.entries.first.dueAt - now);
    else this.lines.delete(durationMs);
  }
}
