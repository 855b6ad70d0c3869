import { AsyncResource } from 'node:async_hooks';
import { performance } from 'node:perf_hooks';
import { setImmediate } from 'node:timers/promises';
import { Clock, type Timer } from '../../lib/primitives/clock.js';
import { UnfakedClock } from '../../lib/testing/clocks.js';

interface Alarm {
  readonly dueAt: number;
  readonly ring: () => void;
}

/** While a timer is pending, the clock reads the real time this often. */
const TICK_MS = 50;
/** A longer gap between two readings is a stall of the process, which the clock leaves out. */
const MAX_GAP_MS = 2 * TICK_MS;

const system = new UnfakedClock();

/**
 * An app's clock in a test's hands: give it to `bootApp` or to the in-memory `boot`. It runs at `speed` times the real
 * rate, and at 0 it moves only by `advance`. A server's own timers, such as a message's TTL, keep the real rate.
 *
 * A stall of this process passes no deadline, but a slow server still can, and sooner at a speed above 1. So prefer
 * `advance`, or raise the speed only for one wait with `hurry`, and give long deadlines to the operations that must succeed.
 */
export class TestClock extends Clock {
  private readonly alarms = new Set<Alarm>();
  private readonly startedAt = Date.now();
  private elapsedMs = 0;
  private readAt = performance.now();
  private tick: Timer | undefined;

  constructor(private speed = 1) {
    super();
  }

  override now(): number {
    return this.startedAt + Math.floor(this.elapsed());
  }

  override elapsed(): number {
    const gapMs = performance.now() - this.readAt;
    this.readAt += gapMs;
    return (this.elapsedMs += (this.tick ? Math.min(gapMs, MAX_GAP_MS) : gapMs) * this.speed);
  }

  override after(delayMs: number, wake: () => void): Timer {
    const cancel = () => void this.alarms.delete(alarm);
    const ring = AsyncResource.bind(() => {
      cancel();
      wake();
    });
    const alarm: Alarm = { dueAt: this.elapsed() + Math.max(delayMs, 1), ring };
    this.alarms.add(alarm);
    this.scheduleTick();
    const timer: Timer = { cancel, unref: () => timer };
    return timer;
  }

  /** Jumps from each timer that falls due to the next, and lets `settle` finish what each one sets off. */
  async advance(durationMs: number, settle: () => Promise<unknown> = setImmediate): Promise<void> {
    const end = this.elapsed() + durationMs;
    await settle();
    for (let next = this.firstAlarm(); next && next.dueAt <= end; next = this.firstAlarm()) {
      this.elapsedMs = Math.max(next.dueAt, this.elapsed());
      next.ring();
      await settle();
    }
    this.elapsedMs = Math.max(end, this.elapsed());
    this.scheduleTick();
  }

  /** Moves on at once, as under code that blocks the event loop. The timers that fall due ring afterwards. */
  block(durationMs: number): void {
    this.elapsedMs += durationMs;
    this.scheduleTick();
  }

  runAt(speed: number): void {
    this.elapsed();
    this.speed = speed;
    this.scheduleTick();
  }

  /** Runs at `speed` until `work` ends. */
  async hurry<T>(speed: number, work: PromiseLike<T>): Promise<T> {
    const usual = this.speed;
    this.runAt(speed);
    try {
      return await work;
    } finally {
      this.runAt(usual);
    }
  }

  private firstAlarm(): Alarm | undefined {
    let first: Alarm | undefined;
    for (const alarm of this.alarms) if (!first || alarm.dueAt < first.dueAt) first = alarm;
    return first;
  }

  private scheduleTick(): void {
    const now = this.elapsed();
    this.tick?.cancel();
    this.tick = undefined;
    const next = this.speed > 0 && this.firstAlarm();
    if (!next) return;
    const realMs = Math.min((next.dueAt - now) / this.speed, TICK_MS);
    const wake = () => this.ringOne();
    this.tick = realMs > 0 ? system.after(Math.ceil(realMs), wake) : system.soon(wake);
  }

  /** One on each turn of the event loop, so that promises run between two timers, as they do on Node's. */
  private ringOne(): void {
    const next = this.firstAlarm();
    try {
      if (next && next.dueAt <= this.elapsed()) next.ring();
    } finally {
      this.scheduleTick();
    }
  }
}
