import { Clock, type Timer } from '../primitives/clock.js';
import type { VirtualClock } from './memory/virtual-clock.js';

/** The clock of an app on the in-memory broker. Its deadlines run in real time, and its delays in the broker's. */
export class SkippingClock extends Clock {
  private readonly startedAt: number = this.now();
  private readonly waits = new Set<Wait>();

  constructor(private readonly brokerTime: VirtualClock) {
    super();
  }

  /** The queues whose messages a delay holds up now. */
  get delayedQueues(): ReadonlySet<string> {
    return new Set([...this.waits].map(({ queue }) => queue));
  }

  override delays(queue: string = ''): Clock {
    return new DelayClock(this.brokerTime, this.startedAt, this.waits, queue);
  }
}

interface Wait {
  readonly queue: string;
}

class DelayClock extends Clock {
  override readonly isVirtual: boolean = true;

  constructor(
    private readonly brokerTime: VirtualClock,
    private readonly startedAt: number,
    private readonly waits: Set<Wait>,
    private readonly queue: string,
  ) {
    super();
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
}
