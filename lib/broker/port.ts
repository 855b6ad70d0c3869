import type { ConnectionOptions as TlsOptions } from 'node:tls';
import type { IncomingMessage, MessageHeaders, OutgoingMessage, WireMessage } from '../messages/message.js';
import type { ConnectionRole } from '../messages/notices.js';
import { RabbitError } from '../primitives/errors.js';

/**
 * All that the library needs from a broker.
 *
 * Every promise here ends by a deadline, and rejects with a `RabbitError`: `NOT_FOUND` (404),
 * `ACCESS_REFUSED` (403) or `PRECONDITION_FAILED` (405, 406) with the broker's own words as its message,
 * else `CONNECTION_LOST` or `TIMEOUT`. As in AMQP, a failed operation closes its channel.
 * `brokerReply()` in broker-reply.ts tells the reasons apart.
 * No event or delivery fires inside the call that causes it.
 */
export interface Transport {
  /** Rejects with `ACCESS_REFUSED` or `UNREACHABLE`. */
  connect(request: ConnectRequest, events: RawConnectionEvents): Promise<RawConnection>;
}

export interface Endpoint {
  readonly secure: boolean;
  readonly host: string;
  readonly port: number;
  readonly vhost: string;
  readonly username: string;
  readonly password: string;
  readonly heartbeatSeconds?: number;
  readonly frameMax?: number;
  readonly channelMax?: number;
}

export interface ConnectRequest {
  readonly endpoint: Endpoint;
  /** Shown in the broker's list of connections. */
  readonly name: string;
  readonly role: ConnectionRole;
  readonly tls: TlsOptions | undefined;
  readonly externalAuth: boolean;
  readonly heartbeatSeconds: number;
  /** The deadline of the handshake, and of each later operation. */
  readonly timeoutMs: number;
  /** With `false`, the client library's own codec carries the messages. By default `WARREN_FAST_PATH` decides. */
  readonly fastPath?: boolean;
  /** Called when the connection does not use the fast path, with the obstacle unless it was turned off. */
  fastPathOff?(obstacle: string | undefined): void;
  /** Abandons the handshake. */
  readonly signal: AbortSignal;
}

export interface RawConnectionEvents {
  /** Fires once, after `closed` on each of its channels. Not after `close()`. */
  lost(error: RabbitError): void;
  blocked(reason: string): void;
  unblocked(): void;
}

/** One AMQP connection. */
export interface RawConnection {
  readonly serverVersion: string;
  /** Rejects with `PRECONDITION_FAILED` at `channel_max`, and the connection stays open. */
  openChannel(mode: ChannelMode, events: ChannelEvents): Promise<Channel>;
  updateSecret(secret: string): Promise<void>;
  /**
   * Restarts a queue's `expires` time, by a consumer that is gone at once and takes no message. That deletes an
   * auto-delete queue. A broker on which no queue expires leaves this out.
   */
  renewQueue?(name: string): Promise<void>;
  /** Never rejects, and leaves no socket. */
  close(): Promise<void>;
}

/**
 * `confirm` reports the broker's confirms. `written` asks for none, and reports a message as confirmed once
 * the socket has room for it. `plain` reports nothing.
 */
export type ChannelMode = 'plain' | 'confirm' | 'written';

export interface ChannelEvents {
  /** Fires once. Not after `close()`. */
  closed?(error: RabbitError): void;
  /** Publishes count from 1 on each channel. `multiple` covers all up to `sequence`. */
  confirmed?(sequence: number, multiple: boolean, accepted: boolean): void;
  /** Comes before the message's confirm, and in publish order. */
  returned?(message: WireMessage): void;
  /** The broker sent `basic.cancel` for a consumer that `cancel()` had already ended, as after a consumer timeout. */
  lateCancel?(consumerTag: string): void;
}

export interface QueueSpec {
  /** `''` lets the broker choose one. */
  readonly name: string;
  readonly durable: boolean;
  readonly exclusive: boolean;
  readonly autoDelete: boolean;
  readonly arguments: MessageHeaders;
}

export interface ExchangeSpec {
  readonly name: string;
  readonly type: string;
  readonly durable: boolean;
  readonly internal: boolean;
  readonly autoDelete: boolean;
  readonly arguments: MessageHeaders;
}

export interface BindingSpec {
  readonly source: string;
  readonly destination: string;
  readonly to: 'queue' | 'exchange';
  readonly routingKey: string;
  readonly arguments: MessageHeaders;
}

export interface QueueStatus {
  readonly name: string;
  /** Messages that are ready; those that a consumer holds are not counted. */
  readonly messageCount: number;
  readonly consumerCount: number;
}

export interface DeleteConditions {
  ifUnused?: boolean;
  ifEmpty?: boolean;
}

export interface ConsumeRequest {
  readonly queue: string;
  readonly noAck?: boolean;
  readonly consumerTag?: string;
  readonly exclusive?: boolean;
  readonly arguments?: MessageHeaders;
  /** May fire before `consume` resolves. */
  delivered(message: IncomingMessage): void;
  /**
   * The broker ended the consumer, as when its queue is deleted. From RabbitMQ 4.3 this is also how a consumer timeout
   * is reported, once for each message that the broker takes back, so it may fire repeatedly.
   */
  cancelled(): void;
}

export const DIRECT_REPLY_TO = 'amq.rabbitmq.reply-to';

export interface Channel {
  readonly isOpen: boolean;

  declareQueue(queue: QueueSpec): Promise<QueueStatus>;
  checkQueue(name: string): Promise<QueueStatus>;
  /** Resolves with the number of messages that it held, as `purgeQueue` does. */
  deleteQueue(name: string, conditions: DeleteConditions): Promise<number>;
  purgeQueue(name: string): Promise<number>;
  declareExchange(exchange: ExchangeSpec): Promise<void>;
  checkExchange(name: string): Promise<void>;
  deleteExchange(name: string, conditions: { ifUnused?: boolean }): Promise<void>;
  bind(binding: BindingSpec): Promise<void>;
  unbind(binding: BindingSpec): Promise<void>;

  prefetch(count: number): Promise<void>;
  /** Resolves with the consumer tag. */
  consume(request: ConsumeRequest): Promise<string>;
  cancel(consumerTag: string): Promise<void>;
  get(queue: string): Promise<IncomingMessage | undefined>;
  /** Does nothing on a closed channel, like `reject`. */
  ack(deliveryTag: number, multiple: boolean): void;
  reject(deliveryTag: number, requeue: boolean): void;

  /** When it throws, nothing was written and no sequence number was used. */
  publish(message: OutgoingMessage): void;
  /** Starts a transaction, on a `plain` channel. Closing the channel rolls it back. */
  beginTransaction(): Promise<void>;
  commit(): Promise<void>;

  /** The client library's own channel. */
  native(): NativeChannel;
  /** Never rejects. What was written before it reaches the broker; what is unsettled goes back. */
  close(): Promise<void>;
}

export type NativeChannel = import('amqplib').Channel;

/** Why the broker refused an operation, or closed a channel or a connection. */
export type BrokerReply =
  /** The account may use the topic exchange, but not with this routing key. */
  | { readonly kind: 'no-topic-permission'; readonly exchange: string }
  /** A declaration differs from what exists. `current` is `undefined` when the argument is not set there. */
  | { readonly kind: 'inequivalent'; readonly argument: string; readonly current: string | undefined }
  | { readonly kind: 'consumer-timeout'; readonly timeoutMs: number | undefined }
  | { readonly kind: PlainKind };

type PlainKind =
  /** The queue or exchange does not exist. */
  | 'missing'
  /** The account lacks a permission on the queue or exchange. */
  | 'no-permission'
  /** The queue is exclusive to another connection. */
  | 'locked'
  /** The consumer stated a priority, and the queue is a stream. */
  | 'stream'
  | 'message-too-large'
  /** The message's `userId` is not the account that published it. */
  | 'wrong-user-id'
  /** Some queues took a transaction's messages, and another refused them. */
  | 'partial-commit'
  /** The connection's `channel_max`, or the limit of the user or the node, is reached. */
  | 'channel-limit'
  /** The vhost's `max-queues`, or the limit of the cluster, is reached. */
  | 'queue-limit'
  /** The broker refuses queues that are neither durable nor exclusive. This closes the connection. */
  | 'transient-queue'
  /** The broker knows the operation, but not for this type of queue, or it has no such type of exchange. */
  | 'unsupported'
  /** Any other `INTERNAL_ERROR`. This closes the connection. */
  | 'internal-error';

type Groups = readonly (string | undefined)[];
type ReplyRule = readonly [wording: RegExp, reply: PlainKind | ((groups: Groups) => BrokerReply)];

/** The first rule that matches counts. Each starts at the reply's name, so that a queue's name cannot mislead it. */
const RULES: readonly ReplyRule[] = [
  [/^NOT_FOUND - no (?:queue|exchange) '.*'(?: in vhost|$)/s, 'missing'],
  [
    /^ACCESS_REFUSED - (?:\w+ )?access to topic .* in exchange '(.*?)' in vhost/s,
    ([exchange = '']) => ({ kind: 'no-topic-permission', exchange }),
  ],
  [/^ACCESS_REFUSED - (?:\w+ )?access to (?:queue|exchange) '/, 'no-permission'],
  [
    /^PRECONDITION_FAILED - inequivalent arg '([^']+)'(?:.*current is (?:the value )?'([^']*)')?/s,
    ([argument = '', current]) => ({ kind: 'inequivalent', argument, current }),
  ],
  [
    /^PRECONDITION_FAILED - (?:delivery acknowledgement|consumer ack) .*timed out(?:.*value used: (\d+))?/s,
    ([ms]) => ({ kind: 'consumer-timeout', timeoutMs: ms === undefined ? undefined : Number(ms) }),
  ],
  [/^RESOURCE_LOCKED - /, 'locked'],
  [/^PRECONDITION_FAILED - invalid arg 'x-priority' .* of queue type \w*stream\w*"?$/s, 'stream'],
  [/^PRECONDITION_FAILED - message size/, 'message-too-large'],
  [/^PRECONDITION_FAILED - user_id/, 'wrong-user-id'],
  [/^PRECONDITION_FAILED - partial tx completion/, 'partial-commit'],
  [/^PRECONDITION_FAILED - cannot declare queue .*queue limit/s, 'queue-limit'],
  [/^NOT_ALLOWED - number of channels opened/, 'channel-limit'],
  [/^INTERNAL_ERROR - .*transient_nonexcl_queues/s, 'transient-queue'],
  [/^INTERNAL_ERROR\b/, 'internal-error'],
  [/^(?:NOT_IMPLEMENTED|COMMAND_INVALID) - /, 'unsupported'],
];

const REPLY_NAME = /\b[A-Z]+_[A-Z]+ - |\bINTERNAL_ERROR\b/;
const MAX_CAUSES = 8;

/**
 * Classifies the error of a transport, also where it has become the `cause` of another `RabbitError`.
 * AMQP has only a few reply codes, so the reason is in the text, and this is the only place that reads it.
 * The in-memory broker uses RabbitMQ's wording.
 */
export function brokerReply(error: unknown): BrokerReply | undefined {
  let origin: RabbitError | undefined;
  for (let next = error, depth = 0; next instanceof RabbitError && depth < MAX_CAUSES; depth++) {
    origin = next;
    next = next.cause;
  }
  if (!origin) return undefined;
  if (origin.message.startsWith(OUT_OF_CHANNELS)) return { kind: 'channel-limit' };
  const words = origin.message.slice(Math.max(0, origin.message.search(REPLY_NAME)));
  for (const [wording, reply] of RULES) {
    const match = wording.exec(words);
    if (match) return typeof reply === 'string' ? { kind: reply } : reply(match.slice(1));
  }
  return undefined;
}

export function isBrokerReply(error: unknown, ...kinds: BrokerReply['kind'][]): boolean {
  const reply = brokerReply(error);
  return reply !== undefined && kinds.includes(reply.kind);
}

const OUT_OF_CHANNELS = 'The connection has no channel left';

/** The client counts its channels itself, so this refusal never reaches the broker, and the connection stays open. */
export function outOfChannels(cause: unknown): RabbitError {
  const remedy = "raise channel_max on the broker and in the connection's URL, or use fewer consumers";
  return new RabbitError('PRECONDITION_FAILED', `${OUT_OF_CHANNELS}; ${remedy}`, { cause });
}
