import type { Clock } from '../../primitives/clock.js';
import type { Deadlines } from '../../primitives/deadlines.js';
import type { RabbitError } from '../../primitives/errors.js';
import type { IncomingMessage } from '../../messages/message.js';
import type { Notify } from '../../messages/activity/notice.js';
import type { Topology } from '../../broker/topology/topology.js';
import type { BufferLimit } from './buffer-limit.js';
import type { PublishChannel } from './publish-channel.js';
import type { PublishReadiness } from './publish-readiness.js';

/** What sets one sender apart from the others of its connection. */
export interface SenderPolicy {
  /** `per-exchange` gives each exchange a channel, so that the broker's closing of one harms no other exchange. */
  readonly channels: number | 'per-exchange';
  readonly mode: 'confirm' | 'written';
  /** Whether a message that was never answered is written again. Only then is a stalled channel replaced. */
  readonly resend: boolean;
  /** How often a message for one queue is written before a nack fails it. */
  readonly sendAttempts: number;
  /** Makes each channel consume direct replies, which gives it an address that `replyTo` can name. */
  readonly onDirectReply?: (message: IncomingMessage) => void;
  /** The channels on which replies are awaited. They are never taken for idle. */
  readonly channelsInUse?: () => ReadonlySet<object | undefined>;
  /** Left out where something else bounds the messages, as prefetch bounds copies and replies. */
  readonly bufferLimit?: BufferLimit;
  readonly channelClosed?: (publishChannel: PublishChannel, error: RabbitError) => void;
}

/** What all senders of a connection share. */
export interface SenderDeps {
  readonly clock: Clock;
  readonly readiness: PublishReadiness;
  readonly topology: Topology;
  readonly deadlines: Deadlines;
  readonly notify: Notify;
}
