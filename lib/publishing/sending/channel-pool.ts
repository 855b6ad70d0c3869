import type { Connection } from '../../connection/connection.js';
import type { Channel } from '../../transport/port.js';
import { PublishChannel, type PublishChannelEvents } from './publish-channel.js';
import type { PendingPublish } from './pending-publish.js';

export interface PoolPolicy {
  /** `per-exchange` gives each exchange a channel, so that closing it harms no other. */
  readonly channels: number | 'per-exchange';
  readonly mode: 'confirm' | 'written';
  /** Only where messages are sent again is it of use to replace a stalled channel. */
  readonly resend: boolean;
  /** Runs on each new channel, before its first publish. */
  readonly prepare?: (channel: Channel, publishChannel: PublishChannel) => Promise<void>;
}

interface Slot {
  readonly publishChannel: PublishChannel;
  readonly opened: Promise<void>;
}

/** Destinations beyond this many are spread by a hash, which needs no memory. */
const MAX_ASSIGNED = 1024;

/** The shared channels. A destination always gets the same one, which keeps its messages in order. */
export class ChannelPool {
  private readonly slots = new Map<number | string, Slot>();
  private readonly assigned = new Map<string, number>();

  constructor(
    private readonly connection: Connection,
    private readonly policy: PoolPolicy,
    private readonly events: PublishChannelEvents,
  ) {}

  openChannelFor(publish: PendingPublish): PublishChannel | undefined {
    const publishChannel = this.slots.get(this.slotOf(publish))?.publishChannel;
    return publishChannel?.isOpen ? publishChannel : undefined;
  }

  /** Resolves when it is worth asking for the lane again. Rejects when the broker refuses the channel. */
  open(publish: PendingPublish): Promise<void> {
    const key = this.slotOf(publish);
    const known = this.slots.get(key);
    if (known) return known.opened;
    const forget = (): void => {
      if (this.slots.get(key)?.publishChannel === publishChannel) this.slots.delete(key);
    };
    const publishChannel: PublishChannel = new PublishChannel(
      {
        answered: (answered, answer) => this.events.answered(answered, answer),
        closed: (...report) => {
          forget();
          this.events.closed(...report);
        },
      },
      this.policy.resend,
    );
    const opened = publishChannel
      .open(this.connection, this.policy.mode, this.policy.prepare)
      .catch((error: unknown) => {
        forget();
        throw error;
      });
    this.slots.set(key, { publishChannel, opened });
    return opened;
  }

  async close(): Promise<void> {
    await Promise.all([...this.slots.values()].map(({ publishChannel }) => publishChannel.close()));
  }

  private slotOf(publish: PendingPublish): number | string {
    const { channels } = this.policy;
    if (channels === 1) return 0;
    if (channels === 'per-exchange') {
      const { exchange, properties } = publish.request.message;
      return properties.userId === undefined ? exchange : `${exchange}\0${properties.userId}`;
    }
    const key = publish.routeKey;
    const known = this.assigned.get(key);
    if (known !== undefined) return known;
    if (this.assigned.size >= MAX_ASSIGNED) return hash(key) % channels;
    const index = this.assigned.size % channels;
    this.assigned.set(key, index);
    return index;
  }
}

function hash(text: string): number {
  let value = 0;
  for (let index = 0; index < text.length; index++) value = (value * 31 + text.charCodeAt(index)) >>> 0;
  return value;
}
