import type { ConsumerChannel } from './consumer-channel.js';

/** A consumer's current channel, and earlier ones whose handlers are still finishing. */
export class ConsumerChannelSet {
  /** A channel that is retired has the promise of its closing. */
  private readonly consumerChannels = new Map<ConsumerChannel, Promise<void> | undefined>();

  get all(): ConsumerChannel[] {
    return [...this.consumerChannels.keys()];
  }

  get inFlight(): number {
    return this.all.reduce((sum, { active }) => sum + active.count, 0);
  }

  get closings(): Promise<void>[] {
    return [...this.consumerChannels.values()].filter((closed) => closed !== undefined);
  }

  add(consumerChannel: ConsumerChannel): void {
    this.consumerChannels.set(consumerChannel, undefined);
  }

  /** Closes a channel once all its deliveries are done. */
  retire(consumerChannel: ConsumerChannel): void {
    if (!this.consumerChannels.has(consumerChannel) || this.consumerChannels.get(consumerChannel)) return;
    const closed = consumerChannel.active.whenZero().then(() => consumerChannel.close());
    this.consumerChannels.set(
      consumerChannel,
      closed.then(() => void this.consumerChannels.delete(consumerChannel)),
    );
  }
}
