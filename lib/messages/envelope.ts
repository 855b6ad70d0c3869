import type { MessageContext, MessageProperties } from './message.js';

/** A message as plain data: its route, its encoded body and its AMQP properties. */
export interface Envelope {
  readonly exchange: string;
  readonly routingKey: string;
  body: Buffer;
  properties: MessageProperties;
}

/** What an `outgoing` hook is told about a message. */
export interface OutgoingInfo {
  /** `'request'` and `'reply'` are the two halves of a call. Every other message is a `'publish'`. */
  readonly kind: 'publish' | 'request' | 'reply';
}

/** What an `incoming` hook is told about a message. */
export interface IncomingInfo extends OutgoingInfo {
  /** The queue that delivered the message. The reply to a call has none. */
  readonly queue?: string;
  /** Aborts when the message is no longer wanted, for example after a timeout or a lost connection. */
  readonly signal: AbortSignal;
}

/** One attempt of a handler. The lists have one entry, or one for each message of a batch. */
export interface HandlerAttempt {
  /** The handler's name, as in the log. */
  readonly handler: string;
  readonly payloads: readonly unknown[];
  readonly contexts: readonly MessageContext[];
}

/**
 * Hooks into the way of every message. `outgoing` and `around` run in the order of the module's `middleware` list,
 * and `incoming` in reverse. A hook may change the envelope that it is given, or return another with the same route.
 *
 * @example
 * const stamp: RabbitMiddleware = {
 *   outgoing({ properties }) {
 *     properties.headers = { ...properties.headers, region: 'eu' };
 *   },
 * };
 * RabbitModule.forRoot({ url, middleware: [stamp] });
 */
export interface RabbitMiddleware {
  /**
   * Runs once for each message, in the sender's async context, after validation and encoding. A throw fails that
   * publish alone, with `maybeDelivered: false`. Retried, parked and replayed copies do not pass it again.
   */
  outgoing?(envelope: Envelope, info: OutgoingInfo): Envelope | void | Promise<Envelope | void>;
  /** Runs before the body is decoded. A throw is a failed attempt, and a thrown `Outcome` is that outcome. */
  incoming?(envelope: Envelope, info: IncomingInfo): Envelope | void | Promise<Envelope | void>;
  /**
   * Runs around one attempt, outside guards and interceptors. `next()` ends when the handler's work has, and the ack
   * follows the end of this hook. The handler's result or error stands, unless the hook throws or returns an `Outcome`.
   */
  around?(attempt: HandlerAttempt, next: () => Promise<unknown>): unknown;
}

/** An entry of the `middleware` option: an object, or the class of a singleton provider. */
export type MiddlewareSource = RabbitMiddleware | (abstract new (...injected: any[]) => RabbitMiddleware);

/** A signal costs more than a hook that does nothing, so it is made only when a hook asks for it. */
export class LazyIncomingInfo implements IncomingInfo {
  readonly #reader: { readonly signal: AbortSignal };

  constructor(
    readonly kind: IncomingInfo['kind'],
    readonly queue: string | undefined,
    reader: { readonly signal: AbortSignal },
  ) {
    this.#reader = reader;
  }

  // A getter in an object literal would give each message a hidden class of its own, which the collector pays for.
  get signal(): AbortSignal {
    return this.#reader.signal;
  }
}
