import type { Channel } from '../../broker/port.js';
import type { Clock, Timer } from '../../primitives/clock.js';
import { ignore } from '../../primitives/errors.js';
import { SequenceMap } from '../../primitives/message-maps.js';

const LINGER_MS = 4;
/** With this share of the prefetch in use, a wait for acks slows the broker more than fewer acks would spare it. */
const HURRY_SHARE = 0.2;

/**
 * The unsettled deliveries of one channel. Acks leave together: as one `ack(multiple)` up to the oldest
 * unsettled delivery, and singly beyond it, so that a slow message neither is covered nor holds back the rest.
 * Acks leave in the same tick once the broker may be short of credit, and otherwise within `LINGER_MS`. They also
 * wait that long while `hasReserve` says that there is work enough for the meantime.
 */
export class AckLedger<T> {
  private readonly unsettled = new SequenceMap<T>();
  private due: number[] = [];

  private isHurried: boolean = false;
  private linger: Timer | undefined;

  constructor(
    private readonly channel: Pick<Channel, 'ack' | 'reject'>,
    private readonly prefetch: number,
    private readonly clock: Clock,
    private readonly hasReserve?: () => boolean,
  ) {}

  track(deliveryTag: number, item: T): void {
    this.unsettled.set(deliveryTag, item);
  }

  ack(deliveryTag: number): void {
    if (this.unsettled.take(deliveryTag) === undefined) return;
    this.due.push(deliveryTag);
    if (this.isHurried) return;
    if (this.due.length + this.unsettled.size >= this.prefetch * HURRY_SHARE && !this.hasReserve?.()) {
      this.isHurried = true;
      process.nextTick(this.flush);
    } else this.linger ??= this.clock.after(LINGER_MS, this.endLinger);
  }

  reject(deliveryTag: number, requeue: boolean): void {
    if (this.unsettled.take(deliveryTag) !== undefined) this.channel.reject(deliveryTag, requeue);
  }

  readonly flush = (): void => {
    const { due } = this;
    this.isHurried = false;
    if (due.length === 0) return;
    this.due = [];
    const oldest = this.unsettled.firstKey ?? Infinity;
    let highest = 0;
    let covered = 0;
    for (const tag of due) {
      if (tag > oldest) continue;
      highest = Math.max(highest, tag);
      covered++;
    }
    if (covered > 0) this.channel.ack(highest, covered > 1);
    if (covered < due.length) for (const tag of due) if (tag > oldest) this.channel.ack(tag, false);
  };

  items(): T[] {
    return this.unsettled.values();
  }

  /** The channel is gone: nothing more is sent on it. */
  clear(): void {
    this.linger?.cancel();
    this.unsettled.clear();
    this.due = [];
  }

  private readonly endLinger = (): void => {
    this.linger = undefined;
    this.flush();
  };
}

/** How many commands the broker lets a channel have under way to one quorum queue. */
export const UNBUFFERED_SETTLES = 32;

/**
 * Waits until the queue has a channel's acks. The broker buffers those beyond `UNBUFFERED_SETTLES`, and drops them
 * if the channel closes, so that handled messages would come again. AMQP has no answer to an ack, but starting and
 * cancelling a consumer go through the queue's log behind them. What that consumer is sent goes back on close.
 */
export async function awaitSettles(channel: Channel, queue: string): Promise<void> {
  await channel.prefetch(1);
  await channel.cancel(await channel.consume({ queue, delivered: ignore, cancelled: ignore }));
}
