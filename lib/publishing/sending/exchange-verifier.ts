import type { WireMessage } from '../../messages/message.js';
import { Semaphore } from '../../primitives/concurrency.js';
import type { RabbitError } from '../../primitives/errors.js';
import { ignore } from '../../primitives/waiting.js';
import type { SenderPolicy } from './channel-pool.js';
import type { PendingPublish } from './pending-publish.js';
import { PublishChannel, type PublishChannelEvents } from './publish-channel.js';
import type { PublishReadiness } from './publish-readiness.js';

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
    private readonly policy: SenderPolicy,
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
    const publishChannel = new PublishChannel(events, this.policy.resend);
    this.publishChannels.add(publishChannel);
    try {
      await publishChannel.open(this.readiness.connection, 'confirm');
      if (publish.isEnded || !publishChannel.isOpen || !this.readiness.isOpenFor(publish.request.message))
        return undefined;
      return await new Promise((resolve) => {
        finish = resolve;
        publish.whenEnded(() => resolve(undefined));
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
