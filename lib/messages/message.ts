/** An AMQP field table. `{ '!': 'timestamp', value }` and its like state a value's AMQP type. */
export type MessageHeaders = Record<string, unknown>;

/** The AMQP properties of a message, as they are on the wire. */
export interface MessageProperties {
  contentType?: string;
  contentEncoding?: string;
  headers?: MessageHeaders;
  /** 2 is persistent. */
  deliveryMode?: number;
  priority?: number;
  correlationId?: string;
  replyTo?: string;
  /** Milliseconds, as text. */
  expiration?: string;
  messageId?: string;
  /** Seconds since 1970. */
  timestamp?: number;
  type?: string;
  userId?: string;
  appId?: string;
}

export interface WireMessage {
  readonly exchange: string;
  readonly routingKey: string;
  readonly body: Buffer;
  readonly properties: MessageProperties;
}

export interface OutgoingMessage extends WireMessage {
  readonly mandatory: boolean;
}

export interface IncomingMessage extends WireMessage {
  /** Counts from 1 on each channel. */
  readonly deliveryTag: number;
  readonly redelivered: boolean;
}

/** What a handler knows about a message besides its payload. */
export abstract class MessageContext {
  abstract readonly messageId: string | undefined;
  /** The message's own, or a new one. What the handler publishes or calls inherits it. */
  abstract readonly correlationId: string;
  /** The exchange that the message was first published to, after retries too. */
  abstract readonly exchange: string;
  /** The key that the message was first published with, after retries too. */
  abstract readonly routingKey: string;
  abstract readonly queue: string;
  abstract readonly headers: Readonly<MessageHeaders>;
  abstract readonly properties: Readonly<MessageProperties>;
  /** Counts from 1. */
  abstract readonly attempt: number;
  /** The broker delivered this message before, so some of the work may have been done. */
  abstract readonly redelivered: boolean;
  /** The body as it arrived. */
  abstract readonly raw: Buffer;
  /** The position in a stream queue. */
  abstract readonly offset: number | undefined;
  /** Aborted on timeout, channel loss, forced shutdown and a call's cancel. The handler's result is then dropped. */
  abstract readonly signal: AbortSignal;
  /**
   * In an RPC handler: when the caller stops waiting, in epoch milliseconds on this clock. Pass it to a second call as
   * `deadline`. It is `undefined` when the request states no limit.
   */
  declare readonly deadline?: number;
  /** The database transaction of a handler that has the `inbox` option. */
  declare readonly transaction?: unknown;
}

/** Where a message goes, for errors and logs. */
export function describeRoute({
  exchange,
  routingKey,
}: Pick<WireMessage, 'exchange' | 'routingKey'>): string {
  return exchange === '' ? `queue "${routingKey}"` : `exchange "${exchange}" with key "${routingKey}"`;
}
