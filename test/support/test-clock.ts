import { AsyncResource } from 'node:async_hooks';
import { performance } from 'node:perf_hooks';
import { setImmediate } from 'node:timers/promises';
import { Clock, type Timer } from '../../lib/primitives/clock.js';

interface Alarm {
  readonly dueAt: number;
  readonly ring: () => void;
  systemTimer?: Timer;
}

const system = new Clock();

/**
 * An app's clock in a test's hands: give it to `bootApp` or to the in-memory `boot`. It runs at `speed` times the real
 * rate, and at 0 it moves only by `advance`. A server's own timers, such as a message's TTL, keep the real rate.
 *
 * A speed above 1 also shortens the app's deadlines, which a stall of the machine may then pass. So prefer `advance`,
 * or raise the speed only for one wait with `hurry`, and give long deadlines to the operations that must succeed.
 */
export class TestClock extends Clock {
  private readonly alarms = new Set<Alarm>();
  private readonly startedAt = Date.now();
  /** This clock's time and the real time, when the speed last changed or the clock last jumped. */
  private mark = { elapsed: 0, real: performance.now() };
  private delaySource: Clock | undefined;

  constructor(private speed = 1) {
    super();
  }

  override now(): number {
    return this.startedAt + Math.floor(this.elapsed());
  }

  override elapsed(): number {
    return this.mark.elapsed + (performance.now() - this.mark.real) * this.speed;
  }

  override after(delayMs: number, wake: () => void): Timer {
    const cancel = () => {
      this.alarms.delete(alarm);
      alarm.systemTimer?.cancel();
    };
    const ring = AsyncResource.bind(() => {
      cancel();
      wake();
    });
    const alarm: Alarm = { dueAt: this.elapsed() + Math.max(delayMs, 1), ring };
    this.alarms.add(alarm);
    this.arm(alarm);
    const timer: Timer = { cancel, unref: () => timer };
    return timer;
  }

  override delays(queue?: string): Clock {
    return this.delaySource?.delays(queue) ?? this;
  }

  /** Leaves the delays that hold up messages to another clock, such as the in-memory broker's. */
  takeDelaysFrom(source: Clock): this {
    this.delaySource = source;
    return this;
  }

  /** Jumps from each timer that falls due to the next, and lets `settle` finish what each one sets off. */
  async advance(durationMs: number, settle: () => Promise<unknown> = setImmediate): Promise<void> {
    const end = this.elapsed() + durationMs;
    await settle();
    for (let next = this.firstAlarm(); next && next.dueAt <= end; next = this.firstAlarm()) {
      this.set(next.dueAt, this.speed);
      next.ring();
      await settle();
    }
    this.set(end, this.speed);
  }

  /** Runs at `speed` until `work` ends. */
  async hurry<T>(speed: number, work: PromiseLike<T>): Promise<T> {
    const usual = this.speed;
    this.set(this.elapsed(), speed);
    try {
      return await work;
    } finally {
      this.set(this.elapsed(), usual);
    }
  }

  private firstAlarm(): Alarm | undefined {
    let first: Alarm | undefined;
    for (const alarm of this.alarms) if (!first || alarm.dueAt < first.dueAt) first = alarm;
    return first;
  }

  private set(elapsed: number, speed: number): void {
    this.mark = { elapsed: Math.max(elapsed, this.elapsed()), real: performance.now() };
    const wasRunning = this.speed > 0;
    this.speed = speed;
    if (wasRunning || speed > 0) for (const alarm of this.alarms) this.arm(alarm);
  }

  private arm(alarm: Alarm): void {
    alarm.systemTimer?.cancel();
    if (this.speed === 0) return;
    const realMs = Math.ceil((alarm.dueAt - this.elapsed()) / this.speed);
    alarm.systemTimer = system.after(Math.max(realMs, 1), alarm.ring);
  }
}
