import type { PoisonReason } from '../messages/header-names.js';
import type { MessageHeaders, MessageProperties } from '../messages/message.js';
import type { OutcomeName } from '../messages/outcome.js';

export interface RecordedMessage<Payload = any> {
  /** `''` for a message that was sent straight to a queue. */
  readonly exchange: string;
  readonly routingKey: string;
  /** What the body decodes to, so a `Date` is text. A body that does not decode gives its bytes. */
  readonly payload: Payload;
  readonly headers: Readonly<MessageHeaders>;
  readonly properties: Readonly<MessageProperties>;
  readonly raw: Buffer;
}

/** One attempt at a message. */
export interface HandledMessage<Payload = any> extends RecordedMessage<Payload> {
  /** What the handler was given. */
  readonly payload: Payload;
  readonly queue: string;
  /** Its `name`, by default `Class.method`. */
  readonly handler: string;
  readonly attempt: number;
  /** After the retry policy. `lost`: the channel closed first, and the broker has the message back. */
  readonly outcome: OutcomeName | 'lost';
  /** Why the attempt failed. */
  readonly error: unknown;
}

export interface PoisonedMessage extends RecordedMessage {
  /** The queue where it failed. */
  readonly queue: string;
  readonly handler: string | undefined;
  readonly attempt: number;
  readonly reason: PoisonReason;
  /** The text of the failure. */
  readonly error: string;
}
