import type { Connection } from '../../broker/connection/connection.js';
import { RabbitError } from '../../primitives/errors.js';
import type { IncomingMessage, OutgoingMessage, WireMessage } from '../../messages/message.js';
import { type Channel, DIRECT_REPLY_TO } from '../../broker/port.js';
import { type Answer, ConfirmWindow } from './confirm-window.js';
import type { PendingPublish } from './pending-publish.js';
import { StallWatch } from './stall-watch.js';

export interface PublishChannelEvents {
  answered(publish: PendingPublish, answer: Answer): void;
  /** Without confirms, an event has ended by the time that the broker returns it. */
  unrouted?(message: WireMessage): void;
  /** Fires once, however the channel ended. */
  closed(publishChannel: PublishChannel, unanswered: PendingPublish[], error: RabbitError): void;
}

/** One publishing channel, and what is in flight on it. */
export class PublishChannel {
  private channel: Channel | undefined;
  private isClosed: boolean = false;
  private readonly window: ConfirmWindow<PendingPublish>;
  private watch: StallWatch | undefined;

  /** With `closesWhenStalled`, it closes when its confirms stop, so that another can send the messages again. */
  constructor(
    private readonly events: PublishChannelEvents,
    private readonly closesWhenStalled: boolean = false,
  ) {
    this.window = new ConfirmWindow((publish, answer) => {
      publish.landed();
      events.answered(publish, answer);
    });
  }

  get isOpen(): boolean {
    return this.channel?.isOpen === true;
  }

  get isIdle(): boolean {
    return this.isOpen && this.window.oldest === undefined;
  }

  async open(
    connection: Connection,
    mode: 'confirm' | 'written',
    onDirectReply?: (message: IncomingMessage) => void,
  ): Promise<void> {
    const channel = await connection.openChannel(mode, {
      confirmed: (sequence, multiple, accepted) => this.window.confirmed(sequence, multiple, accepted),
      returned: (message) => {
        const isEvent = message.exchange !== '' && message.properties.type === message.routingKey;
        if (!this.window.returned(message) && isEvent) this.events.unrouted?.(message);
      },
      closed: (error) => this.onClosed(error),
    });
    if (onDirectReply) {
      // Direct reply-to needs its consumer on the channel before the first publish.
      const cancelled = (): void => void this.close();
      await channel.consume({ queue: DIRECT_REPLY_TO, noAck: true, delivered: onDirectReply, cancelled });
    }
    if (this.closesWhenStalled && mode === 'confirm') {
      this.watch = new StallWatch(connection, this.window, (error) => void this.close(error));
    }
    if (this.isClosed) await channel.close();
    else this.channel = channel;
  }

  /** Throws when nothing was written. */
  write(publish: PendingPublish, message: OutgoingMessage): void {
    publish.request.writing?.(this);
    this.channel?.publish(message);
    publish.written();
    this.window.written(publish, message);
    this.watch?.start();
  }

  async close(
    error: RabbitError = new RabbitError('CONNECTION_LOST', 'The channel was closed'),
  ): Promise<void> {
    const closing = this.channel?.close();
    this.onClosed(error);
    await closing;
  }

  private onClosed(error: RabbitError): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.watch?.stop();
    const unanswered = this.window.takeUnanswered();
    for (const publish of unanswered) publish.landed();
    this.events.closed(this, unanswered, error);
  }
}
