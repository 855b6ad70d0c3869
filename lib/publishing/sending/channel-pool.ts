import type { Connection } from '../../broker/connection/connection.js';
import type { IncomingMessage, WireMessage } from '../../messages/message.js';
import { Semaphore } from '../../primitives/async.js';
import type { Timer } from '../../primitives/clock.js';
import { ignore, RabbitError } from '../../primitives/errors.js';
import type { BufferLimit, PendingPublish } from './pending-publish.js';
import { PublishChannel, type PublishChannelEvents } from './publish-channel.js';
import type { PublishReadiness } from './publish-readiness.js';

/** What sets one sender apart from the others of its connection. */
export interface SenderPolicy {
  /** Whether a message that was never answered is written again. Only then is a stalled channel replaced. */
  readonly resend: boolean;
  /** How often a message for one queue is written before a nack fails it. */
  readonly sendAttempts: number;
  /** Left out where something else bounds the messages, as prefetch bounds copies and replies. */
  readonly bufferLimit?: BufferLimit;
  /** `per-exchange` gives each exchange a channel, so that the broker's closing of one harms no other exchange. */
  readonly channels: number | 'per-exchange';
  readonly mode: 'confirm' | 'written';
  /** Makes each channel consume direct replies, which gives the channel an address that `replyTo` can name. */
  readonly onDirectReply?: (message: IncomingMessage) => void;
  /** The channels on which replies are awaited, and which are therefore never taken for idle. */
  readonly channelsInUse?: () => ReadonlySet<object | undefined>;
  readonly channelClosed?: (publishChannel: PublishChannel, error: RabbitError) => void;
}

interface PoolSlot {
  readonly publishChannel: PublishChannel;
  readonly opened: Promise<void>;
  /** Whether a message was written since the last sweep. */
  wasUsed: boolean;
}

/** Destinations beyond this many are spread by a hash, which needs no memory. */
const MAX_ASSIGNED = 1024;
/** With a channel for each exchange: how many stay open while idle, and how many may be open at all. */
const KEPT_CHANNELS = 8;
const MAX_CHANNELS = 512;
const SWEEP_EVERY_MS = 1000;

/** The shared channels. A destination always gets the same one, which keeps its messages in order. */
export class ChannelPool {
  private readonly slots = new Map<number | string, PoolSlot>();
  private readonly assigned = new Map<string, number>();
  private sweepTimer: Timer | undefined;

  constructor(
    private readonly connection: Connection,
    private readonly policy: SenderPolicy,
    private readonly events: PublishChannelEvents,
  ) {
    connection.onChannelShortage(() => (this.closeIdle(0, () => true), false));
  }

  openChannelFor(publish: PendingPublish): PublishChannel | undefined {
    const slot = this.slots.get(this.slotOf(publish));
    if (!slot?.publishChannel.isOpen) return undefined;
    slot.wasUsed = true;
    return slot.publishChannel;
  }

  /** Resolves when it is worth calling `openChannelFor` again. Rejects when no channel can be opened. */
  async open(publish: PendingPublish): Promise<void> {
    const key = this.slotOf(publish);
    const known = this.slots.get(key);
    if (known) return known.opened;
    if (this.slots.size >= MAX_CHANNELS) this.closeIdle(KEPT_CHANNELS, () => true);
    if (this.slots.size >= MAX_CHANNELS) {
      const why = `calls through ${MAX_CHANNELS} other exchanges are waiting, and each takes one of channel_max`;
      throw new RabbitError('TIMEOUT', why);
    }
    const forget = (): void => {
      if (this.slots.get(key)?.publishChannel === publishChannel) this.slots.delete(key);
    };
    const closed: PublishChannelEvents['closed'] = (...report) => {
      forget();
      this.events.closed(...report);
    };
    const publishChannel = new PublishChannel({ ...this.events, closed }, this.policy.resend);
    const opened = publishChannel
      .open(this.connection, this.policy.mode, this.policy.onDirectReply)
      .catch((error: unknown) => {
        forget();
        throw error;
      });
    this.slots.set(key, { publishChannel, opened, wasUsed: true });
    this.sweepLater();
    return opened;
  }

  async close(): Promise<void> {
    this.sweepTimer?.cancel();
    await Promise.all([...this.slots.values()].map(({ publishChannel }) => publishChannel.close()));
  }

  private sweepLater(): void {
    if (this.sweepTimer || this.policy.channels !== 'per-exchange' || this.slots.size <= KEPT_CHANNELS)
      return;
    const sweep = (): void => {
      this.sweepTimer = undefined;
      this.closeIdle(KEPT_CHANNELS, ({ wasUsed }) => !wasUsed);
      for (const slot of this.slots.values()) slot.wasUsed = false;
      this.sweepLater();
    };
    this.sweepTimer = this.connection.clock.after(SWEEP_EVERY_MS, sweep).unref();
  }

  private closeIdle(kept: number, isWanted: (slot: PoolSlot) => boolean): void {
    const { mode, channelsInUse } = this.policy;
    // Without confirms, a message on the next channel could overtake one on this.
    if (mode !== 'confirm') return;
    const inUse = channelsInUse?.();
    for (const slot of this.slots.values()) {
      const { publishChannel } = slot;
      if (this.slots.size <= kept) return;
      if (publishChannel.isIdle && !inUse?.has(publishChannel) && isWanted(slot)) void publishChannel.close();
    }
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

const MAX_LONE_CHANNELS = 16;
const MAX_REMEMBERED = 10_000;

/**
 * The broker answers a missing or forbidden exchange, or a wrong `userId`, by closing the channel, and only a real
 * publish shows whether this account may write. So the first message to each exchange goes on a channel of its own,
 * and other messages to that exchange wait until the broker has answered it.
 */
export class ExchangeVerifier {
  private readonly verified = new Set<string>();
  /** Exchanges on which topic permissions refused a key. Each of their keys is verified by itself. */
  private readonly guardedByKey = new Set<string>();
  private readonly publishChannels = new Set<PublishChannel>();
  private readonly semaphore = new Semaphore(MAX_LONE_CHANNELS);

  constructor(
    private readonly readiness: PublishReadiness,
    private readonly events: PublishChannelEvents,
    private readonly write: (publishChannel: PublishChannel, publish: PendingPublish) => void,
  ) {}

  isVerified(message: WireMessage): boolean {
    return this.verified.has(this.keyOf(message));
  }

  mustGoAlone(publish: PendingPublish): boolean {
    return publish.hadSetback('closed-a-channel') || !this.isVerified(publish.request.message);
  }

  markVerified(message: WireMessage): void {
    if (this.verified.size >= MAX_REMEMBERED) this.verified.clear();
    this.verified.add(this.keyOf(message));
  }

  forget(message: WireMessage): void {
    this.verified.delete(this.keyOf(message));
  }

  forgetAll(): void {
    this.verified.clear();
  }

  verifyEachKeyOf(exchange: string): void {
    this.guardedByKey.add(exchange);
  }

  /**
   * Writes the message on a channel of its own. Resolves when it is answered or ended, or cannot be written now.
   * The value is the error with which that channel was closed, if it was.
   */
  sendAlone(publish: PendingPublish): Promise<RabbitError | undefined> {
    return this.semaphore.run(() => this.verify(publish));
  }

  async close(): Promise<void> {
    await Promise.all([...this.publishChannels].map((publishChannel) => publishChannel.close()));
  }

  private async verify(publish: PendingPublish): Promise<RabbitError | undefined> {
    if (publish.isEnded || !this.mustGoAlone(publish)) return undefined;
    let finish: (error?: RabbitError) => void = ignore;
    const events: PublishChannelEvents = {
      answered: (_, answer) => {
        this.markVerified(publish.request.message);
        finish();
        this.events.answered(publish, answer);
      },
      closed: (_, unanswered, error) => {
        finish(error);
        this.events.closed(publishChannel, unanswered, error);
      },
    };
    // Every sender gives this channel up when it stalls, since other messages wait for its confirm.
    const publishChannel = new PublishChannel(events, true);
    this.publishChannels.add(publishChannel);
    try {
      await publishChannel.open(this.readiness.connection, 'confirm');
      if (publish.isEnded || !publishChannel.isOpen || !this.readiness.isOpenFor(publish.request.message))
        return undefined;
      return await new Promise((resolve) => {
        finish = resolve;
        publish.onEnd = () => resolve(undefined);
        this.write(publishChannel, publish);
      });
    } finally {
      this.publishChannels.delete(publishChannel);
      void publishChannel.close();
    }
  }

  private keyOf({ exchange, routingKey, properties }: WireMessage): string {
    const route =
      this.guardedByKey.size > 0 && this.guardedByKey.has(exchange) ? `${exchange}\0${routingKey}` : exchange;
    return properties.userId === undefined ? route : `${route}\0\0${properties.userId}`;
  }
}
