import { isDeepStrictEqual } from 'node:util';
import type { Connection } from '../../broker/connection/connection.js';
import { type Channel, DIRECT_REPLY_TO } from '../../broker/port.js';
import type {
  IncomingMessage,
  MessageHeaders,
  OutgoingMessage,
  WireMessage,
} from '../../messages/message.js';
import type { Timer } from '../../primitives/clock.js';
import { RabbitError } from '../../primitives/errors.js';
import { SequenceMap } from '../../primitives/message-maps.js';
import type { PendingPublish } from './pending-publish.js';

export interface PublishChannelEvents {
  answered(publish: PendingPublish, answer: Answer): void;
  /** Without confirms, an event has ended by the time that the broker returns it. */
  unrouted?(message: WireMessage): void;
  /** Fires once, however the channel ended. */
  closed(publishChannel: PublishChannel, unanswered: PendingPublish[], error: RabbitError): void;
}

/** One publishing channel, which matches its confirms and returns to what was written on it. Each message is answered once. */
export class PublishChannel {
  private channel: Channel | undefined;
  private isClosed: boolean = false;
  private readonly slots = new SequenceMap<WrittenMessage>();
  private next: number = 1;
  private lastReturned: number = 0;
  private watchdog: ConfirmWatchdog | undefined;

  /** With `closesWhenStalled`, the channel closes when its confirms stop, so that another can send the messages again. */
  constructor(
    private readonly events: PublishChannelEvents,
    private readonly closesWhenStalled: boolean,
  ) {}

  /** The sequence number of the oldest message that has no answer. */
  get oldest(): number | undefined {
    return this.slots.firstKey;
  }

  get isOpen(): boolean {
    return this.channel?.isOpen === true;
  }

  get isIdle(): boolean {
    return this.isOpen && this.oldest === undefined;
  }

  async open(
    connection: Connection,
    mode: 'confirm' | 'written',
    onDirectReply?: (message: IncomingMessage) => void,
  ): Promise<void> {
    const channel = await connection.openChannel(mode, {
      confirmed: (sequence, multiple, accepted) => this.confirmed(sequence, multiple, accepted),
      returned: (message) => {
        const isEvent = message.exchange !== '' && message.properties.type === message.routingKey;
        if (!this.returned(message) && isEvent) this.events.unrouted?.(message);
      },
      closed: (error) => this.onClosed(error),
    });
    if (onDirectReply) {
      // Direct reply-to needs its consumer on the channel before the first publish.
      const cancelled = (): void => void this.close();
      await channel.consume({ queue: DIRECT_REPLY_TO, noAck: true, delivered: onDirectReply, cancelled });
    }
    if (mode === 'confirm') this.watchdog = new ConfirmWatchdog(connection, this);
    if (this.isClosed) await channel.close();
    else this.channel = channel;
  }

  /** Throws when nothing was written. */
  write(publish: PendingPublish, message: OutgoingMessage): void {
    publish.request.writing?.(this);
    this.channel?.publish(message);
    publish.written();
    this.slots.set(this.next++, new WrittenMessage(publish, message));
    this.watchdog?.start();
  }

  async close(
    error: RabbitError = new RabbitError('CONNECTION_LOST', 'The channel was closed'),
  ): Promise<void> {
    const closing = this.channel?.close();
    this.onClosed(error);
    await closing;
  }

  /**
   * The confirms have stopped. A channel that must stay open, since replies come on it, stops waiting for the publishes
   * that have ended. They have left the socket, and would otherwise keep their room in the buffer for good.
   */
  stalled(error: RabbitError): void {
    if (this.closesWhenStalled) return void this.close(error);
    for (let at = this.oldest ?? this.next; at < this.next; at++)
      if (this.slots.get(at)?.publish.isEnded) this.slots.take(at)?.publish.landed();
  }

  private onClosed(error: RabbitError): void {
    if (this.isClosed) return;
    this.isClosed = true;
    this.watchdog?.stop();
    const unanswered = this.slots.values().map(({ publish }) => publish);
    this.slots.clear();
    for (const publish of unanswered) publish.landed();
    this.events.closed(this, unanswered, error);
  }

  private confirmed(sequence: number, multiple: boolean, accepted: boolean): void {
    if (!multiple) return this.settle(sequence, accepted);
    const last = Math.min(sequence, this.next - 1);
    for (let at = this.oldest; at !== undefined && at <= last; at = this.oldest) this.settle(at, accepted);
  }

  /**
   * A return has no sequence number, and ids may be reused, so it goes to the earliest message with the same
   * content. Returns come in publish order, which lets the search start at the last one. Gives whether it found one.
   */
  private returned(message: WireMessage): boolean {
    const lowest = this.oldest ?? this.next;
    const at = this.find(message, Math.max(lowest, this.lastReturned + 1)) ?? this.find(message, lowest);
    const slot = at === undefined ? undefined : this.slots.get(at);
    if (at === undefined || !slot) return false;
    slot.isReturned = true;
    this.lastReturned = at;
    return true;
  }

  private settle(sequence: number, accepted: boolean): void {
    const slot = this.slots.take(sequence);
    if (!slot) return;
    slot.publish.landed();
    this.events.answered(slot.publish, accepted ? (slot.isReturned ? 'returned' : 'accepted') : 'nacked');
  }

  private find(returned: WireMessage, from: number): number | undefined {
    let similar: number | undefined;
    for (let at = from; at < this.next; at++) {
      const slot = this.slots.get(at);
      if (!slot || slot.isReturned || !isSameMessage(slot.message, returned)) continue;
      if (isSameTable(slot.message.properties.headers, returned.properties.headers)) return at;
      similar ??= at;
    }
    return similar;
  }
}

export type Answer = 'accepted' | 'nacked' | 'returned';

class WrittenMessage {
  isReturned: boolean = false;

  constructor(
    readonly publish: PendingPublish,
    readonly message: OutgoingMessage,
  ) {}
}

function isSameMessage(sent: OutgoingMessage, returned: WireMessage): boolean {
  return (
    sent.mandatory &&
    isSameText(sent.properties.messageId, returned.properties.messageId) &&
    isSameText(sent.routingKey, returned.routingKey) &&
    isSameText(sent.exchange, returned.exchange) &&
    sent.body.equals(returned.body)
  );
}

/** A lone surrogate comes back as U+FFFD. */
function isSameText(sent: string | undefined, returned: string | undefined): boolean {
  if (sent === undefined || !returned?.includes('\uFFFD')) return sent === returned;
  return Buffer.from(sent).toString() === returned;
}

/** A value with a stated type reads back as its bare value. */
function isSameTable(sent: MessageHeaders = {}, returned: MessageHeaders = {}): boolean {
  return Object.keys({ ...sent, ...returned }).every((key) => {
    const bare = (sent[key] as { value?: unknown } | null | undefined)?.value ?? sent[key];
    return (
      key === 'BCC' || isDeepStrictEqual(sent[key], returned[key]) || isDeepStrictEqual(bare, returned[key])
    );
  });
}

const CHECK_EVERY_MS = 2500;
const PROMPT_ANSWER_MS = 1000;

/**
 * Notices a channel on which confirms have stopped. After a quorum queue's elections, the broker can leave one
 * channel's messages for that queue unanswered, later ones too, while it confirms those of other channels.
 */
class ConfirmWatchdog {
  private timer: Timer | undefined;

  constructor(
    private readonly connection: Connection,
    private readonly channel: PublishChannel,
  ) {}

  /** Watches until nothing is unanswered. */
  start(): void {
    if (!this.timer) this.checkLater();
  }

  stop(): void {
    this.timer?.cancel();
  }

  /** `suspect` was stuck at the last check. One check is not enough: an alarm or a stall may just have ended. */
  private checkLater(suspect?: number): void {
    const oldest = this.channel.oldest;
    if (oldest === undefined) this.timer = undefined;
    else
      this.timer = this.connection.clock
        .after(CHECK_EVERY_MS, () => void this.check(oldest, suspect))
        .unref();
  }

  private async check(oldest: number, suspect: number | undefined): Promise<void> {
    const isStuck = (): boolean => this.channel.oldest === oldest && this.connection.blockedBy === undefined;
    if (!(isStuck() && (await this.answersPromptly()) && isStuck())) return this.checkLater();
    if (suspect !== oldest) return this.checkLater(oldest);
    const why = `The broker left a message unconfirmed for ${2 * CHECK_EVERY_MS} ms, so its channel is replaced`;
    this.channel.stalled(new RabbitError('TIMEOUT', why));
    this.checkLater();
  }

  /** When the whole connection is stalled or slow, sending again would only make duplicates. */
  private async answersPromptly(): Promise<boolean> {
    const answered = this.connection.openChannel('plain').then((probe) => probe.close().then(() => true));
    return this.connection.clock.within(answered, PROMPT_ANSWER_MS, () => false).catch(() => false);
  }
}
