import type { Clock, Timer } from '../../primitives/clock.js';
import type { ConsumerChannel } from './consumer-channel.js';
import type { Delivery } from './delivery.js';

const TICK_MS = 500;
/** The shortest heartbeat is one second, and the broker allows two, so a shorter block cannot cost the connection. */
const BLOCK_MS = 1500;
/** A connection that the broker closed during a block is found lost within this time after it. */
const AFTERMATH_MS = 5000;

/**
 * Notices when the event loop was blocked, and which deliveries were running then. A handler that blocks it past the
 * heartbeat loses its own ack, so the message would run again for ever.
 */
export class EventLoopWatch {
  private readonly channels = new Set<ConsumerChannel>();
  private running: number = 0;
  private seenAt: number = 0;
  private timer: Timer | undefined;
  /** The deliveries that were running during a recent block, and when that block ended. */
  private readonly recent = new Map<Delivery, number>();

  constructor(private readonly clock: Clock) {}

  watch(channel: ConsumerChannel): void {
    this.channels.add(channel);
  }

  unwatch(channel: ConsumerChannel): void {
    this.look();
    this.channels.delete(channel);
  }

  attemptStarted(now: number): void {
    this.look(now);
    this.running++;
    if (!this.timer) this.timer = this.arm();
  }

  attemptEnded(): void {
    this.look();
    this.running--;
  }

  /** The deliveries of a lost channel that were running during a block just before. */
  takeBlockers(channel: ConsumerChannel): Delivery[] {
    const blockers = [...this.recent.keys()].filter(({ consumerChannel }) => consumerChannel === channel);
    for (const delivery of blockers) this.recent.delete(delivery);
    return blockers;
  }

  /** Any turn of the event loop shows that it is not blocked. */
  private look(now: number = this.clock.elapsed()): void {
    if (this.running > 0 && now - this.seenAt > BLOCK_MS) {
      for (const channel of this.channels)
        for (const delivery of channel.running()) this.recent.set(delivery, now);
    }
    this.seenAt = now;
  }

  private arm(): Timer {
    const tick = (): void => {
      this.look();
      for (const [delivery, at] of this.recent)
        if (this.seenAt - at > AFTERMATH_MS) this.recent.delete(delivery);
      this.timer = this.running > 0 || this.recent.size > 0 ? this.arm() : undefined;
    };
    return this.clock.after(TICK_MS, tick).unref();
  }
}
