import { SequenceMap } from '../../primitives/sequence-map.js';
import type { Channel } from '../../broker/port.js';

const LINGER_MS = 4;
/** With this share of the prefetch in use, a wait for acks slows the broker more than fewer acks would spare it. */
const HURRY_SHARE = 0.2;

/**
 * The unsettled deliveries of one channel. Acks leave together: as one `ack(multiple)` up to the oldest
 * unsettled delivery, and singly beyond it, so that a slow message neither is covered nor holds back the rest.
 * They leave in the same tick once the broker may be short of credit, and otherwise within `LINGER_MS`.
 */
export class AckLedger<T> {
  private readonly unsettled = new SequenceMap<T>();
  private due: number[] = [];

  private isHurried: boolean = false;
  private linger: NodeJS.Timeout | undefined;

  constructor(
    private readonly channel: Pick<Channel, 'ack' | 'reject'>,
    private readonly prefetch: number,
  ) {}

  track(deliveryTag: number, item: T): void {
    this.unsettled.set(deliveryTag, item);
  }

  ack(deliveryTag: number): void {
    if (this.unsettled.take(deliveryTag) === undefined) return;
    this.due.push(deliveryTag);
    if (this.isHurried) return;
    if (this.due.length + this.unsettled.size >= this.prefetch * HURRY_SHARE) {
      this.isHurried = true;
      process.nextTick(this.flush);
    } else if (this.due.length === 1)
      this.linger = this.linger?.refresh() ?? setTimeout(this.flush, LINGER_MS);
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
    clearTimeout(this.linger);
    this.unsettled.clear();
    this.due = [];
  }
}
