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
   * `deadline`. The value is `undefined` when the request states no limit.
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

/** These names are stored with messages, so they never change. */
export const Header = {
  correlationId: 'X-Correlation-Id',
  requestId: 'X-Request-ID',
  republishCount: 'X-Republish-Count',
  firstFailureTime: 'X-First-Failure-Time',
  outageTime: 'X-Outage-Time',
  originalExchange: 'X-Original-Exchange',
  originalRoutingKey: 'X-Original-Routing-Key',
  originalQueue: 'X-Original-Queue',
  originalUserId: 'X-Original-User-Id',
  originalDeath: 'X-Original-Death',
  poisonReason: 'X-Poison-Reason',
  poisonError: 'X-Poison-Error',
  poisonHandler: 'X-Poison-Handler',
  poisonErrorClass: 'X-Poison-Error-Class',
  poisonCauses: 'X-Poison-Causes',
  poisonStack: 'X-Poison-Stack',
  /** A random salt for the fingerprint. Its name makes it a secret wherever headers are masked. */
  poisonToken: 'X-Poison-Token',
  poisonReplayQueue: 'X-Poison-Replay-Queue',
  dueTime: 'X-Due-Time',
  expiryTime: 'X-Expiry-Time',
  probeCount: 'X-Probe-Count',
  discardedTime: 'X-Discarded-Time',
  crashSuspect: 'X-Crash-Suspect',
  crashCount: 'X-Crash-Count',
  schemaVersion: 'X-Schema-Version',
  versionWaitMs: 'X-Version-Wait-Ms',
  rpcStream: 'X-Rpc-Stream',
  rpcSeq: 'X-Rpc-Seq',
  rpcStatus: 'X-Rpc-Status',
  deliveryCount: 'x-delivery-count',
  streamOffset: 'x-stream-offset',
} as const;

export type PoisonReason =
  'attempts-exhausted' | 'malformed' | 'invalid' | 'unhandled' | 'denied' | 'handler' | 'crash-loop';
