import { DIRECT_REPLY_TO } from '../../broker/port.js';
import type { MessageHeaders } from '../../messages/message.js';
import { refusal } from '../../primitives/errors.js';
import {
  duration,
  fields,
  flag,
  integer,
  name,
  oneOf,
  optionParser,
  type OptionParser,
  shortText,
} from '../../primitives/option-parser.js';
import { headersParser } from './message-checks.js';

/** What any outgoing message takes. */
export interface MessageOptions {
  headers?: MessageHeaders;
  /** Default: a new UUID. A message that is sent again keeps its id. */
  messageId?: string;
  /** Default: that of the message being handled, else a new one. */
  correlationId?: string;
  /** 0 to 255. */
  priority?: number;
  /** Chooses the codec. Default: JSON for objects, text for strings, bytes for buffers. */
  contentType?: string;
  /** Labels a body that you encoded yourself. To have it compressed, use `compress`. */
  contentEncoding?: string;
  compress?: 'gzip';
  /** Default `true`; `false` for a call. */
  persistent?: boolean;
  type?: string;
  appId?: string;
  /** The broker refuses any but the connection's own user. */
  userId?: string;
  /** Seconds since 1970. Default: now. */
  timestamp?: number;
  /** Default: `publisher.timeoutMs`, or 30 000 for a call. */
  timeoutMs?: number;
  /** Ends the wait with `ABORTED`. A message that is already written may still arrive. */
  signal?: AbortSignal;
}

export interface PublishOptions extends MessageOptions {
  /** The broker drops the message when it has waited this long in a queue. */
  expirationMs?: number;
  /** Whether reaching no queue is a failure. Default `true`; `false` for `emit`. */
  mandatory?: boolean;
  /** The queue to which an RPC handler sends its reply, with this message's `correlationId`. */
  replyTo?: string;
  /**
   * In an inbox handler, a saga's step or `outbox.transaction`, a message joins the database transaction and leaves
   * after its commit. `true` sends it at once, whatever becomes of the transaction.
   */
  immediate?: boolean;
}

export interface SendOptions extends PublishOptions {
  /** Holds the message in the broker first. Rounded up by at most a quarter, and to at least 100. */
  delayMs?: number;
}

export const messageFields = {
  headers: headersParser,
  messageId: name,
  correlationId: name,
  priority: integer(0, 255),
  contentType: name,
  contentEncoding: name,
  compress: oneOf('gzip'),
  persistent: flag,
  type: shortText,
  appId: shortText,
  userId: name,
  timestamp: integer(0),
  timeoutMs: duration(1),
  signal: optionParser('an AbortSignal', (value) => (value instanceof AbortSignal ? value : undefined)),
} as const;

const publishFields = {
  ...messageFields,
  expirationMs: integer(0, 2 ** 32 - 1),
  mandatory: flag,
  replyTo: name,
  immediate: flag,
};

export const publishOptionsParser: OptionParser<SendOptions> = fields<PublishOptions>(publishFields);
export const sendOptionsParser: OptionParser<SendOptions> = fields<SendOptions>({
  ...publishFields,
  delayMs: duration(0),
});

const NO_OPTIONS: SendOptions = {};

/** Checks the options of one message. Throws `INVALID_MESSAGE` with all their problems. */
export function readOptions(parser: OptionParser<SendOptions>, options: unknown): SendOptions {
  if (options === undefined) return NO_OPTIONS;
  const problems: string[] = [];
  const checked = parser(options, 'options', problems);
  if (!checked || problems.length > 0) throw refusal('INVALID_MESSAGE', problems.join('; '));
  if (checked.compress && checked.contentEncoding) {
    throw refusal('INVALID_MESSAGE', 'options.compress sets contentEncoding; give one of the two');
  }
  if (checked.replyTo?.startsWith(DIRECT_REPLY_TO)) {
    throw refusal('INVALID_MESSAGE', 'options.replyTo must name a queue; for a direct reply, use rpc.call');
  }
  return checked;
}

/** As `readOptions`, for a message that its caller does not send, and so cannot time out, abort or hurry. */
export function readDeferredOptions(given: unknown, what: string): SendOptions {
  const options = readOptions(publishOptionsParser, given);
  if (options.timeoutMs === undefined && !options.signal && !options.immediate) return options;
  throw refusal('INVALID_MESSAGE', `A message ${what} takes no timeoutMs, signal or immediate of its own`);
}
