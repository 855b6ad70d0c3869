import * as timers from 'node:timers';
import { Clock, SystemTimer, type Timer } from '../primitives/clock.js';
import type { BrokerTime } from './memory/broker-context.js';

const { setTimeout, clearTimeout, setImmediate, clearImmediate } = timers;

/** The system's clock, with the timers that Node had when the kit loaded, so that a test's fake timers do not stop it. */
export class UnfakedClock extends Clock {
  override after(delayMs: number, wake: () => void): Timer {
    return new SystemTimer(setTimeout(wake, delayMs), clearTimeout);
  }

  override soon(wake: () => void): Timer {
    return new SystemTimer(setImmediate(wake), clearImmediate);
  }
}

/** Passes on to another clock all that a subclass does not override. */
class DerivedClock extends Clock {
  override readonly isVirtual: boolean;

  constructor(protected readonly base: Clock) {
    super();
    this.isVirtual = base.isVirtual;
  }

  override now(): number {
    return this.base.now();
  }

  override elapsed(): number {
    return this.base.elapsed();
  }

  override after(delayMs: number, wake: () => void): Timer {
    return this.base.after(delayMs, wake);
  }

  override soon(wake: () => void): Timer {
    return this.base.soon(wake);
  }

  override random(): number {
    return this.base.random();
  }

  override newId(): string {
    return this.base.newId();
  }
}

/** Covers the time for which an ack waits for others. */
const SHORT_PAUSE_MS = 5;

/** The clock of an app on the in-memory broker. Its deadlines run on `base`, and its delays in the broker's time. */
export class SkippingClock extends DerivedClock {
  private readonly startedAt: number = this.now();
  private readonly waits = new Set<Wait>();

  constructor(
    base: Clock,
    private readonly brokerTime: BrokerTime,
    private readonly mustRepeat: () => boolean = () => false,
  ) {
    super(base);
  }

  /** The queues whose messages a delay holds up now. */
  get delayedQueues(): ReadonlySet<string> {
    return new Set([...this.waits].map(({ queue }) => queue));
  }

  /** In a run that a seed must repeat, a short pause lasts one turn, since a real one races with the messages. */
  override after(delayMs: number, wake: () => void): Timer {
    return delayMs <= SHORT_PAUSE_MS && this.mustRepeat() ? this.soon(wake) : super.after(delayMs, wake);
  }

  override delays(queue: string = ''): Clock {
    return new DelayClock(this.base, this.brokerTime, this.startedAt, this.waits, queue);
  }
}

interface Wait {
  readonly queue: string;
}

class DelayClock extends DerivedClock {
  override readonly isVirtual: boolean = true;

  constructor(
    base: Clock,
    private readonly brokerTime: BrokerTime,
    private readonly startedAt: number,
    private readonly waits: Set<Wait>,
    private readonly queue: string,
  ) {
    super(base);
  }

  override now(): number {
    return this.startedAt + this.brokerTime.now;
  }

  override elapsed(): number {
    return this.brokerTime.now;
  }

  override after(delayMs: number, wake: () => void): Timer {
    const wait = { queue: this.queue };
    this.waits.add(wait);
    const dueAt = this.brokerTime.now + delayMs;
    const end = (): void => {
      this.waits.delete(wait);
      wake();
    };
    const cancelAlarm = this.brokerTime.at(dueAt, end, () => dueAt);
    const timer: Timer = {
      cancel: () => {
        this.waits.delete(wait);
        cancelAlarm();
      },
      unref: () => timer,
    };
    return timer;
  }

  override alarm(delayMs: number, wake: () => void): Timer {
    const { brokerTime } = this;
    let isCancelled = false;
    const ring = (): void => brokerTime.afterSkipping(() => (isCancelled ? undefined : wake()));
    const cancelAlarm = brokerTime.at(brokerTime.now + delayMs, ring);
    const timer: Timer = {
      cancel: () => {
        isCancelled = true;
        cancelAlarm();
      },
      unref: () => timer,
    };
    return timer;
  }
}
