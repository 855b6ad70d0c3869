import { inspect } from 'node:util';
import type { Correlation } from '../../messages/ids.js';
import {
  Header,
  MessageContext,
  type MessageHeaders,
  type MessageProperties,
} from '../../messages/message.js';
import { exposeHeaders, headerOf } from '../../messages/received-properties.js';
import type { Abortable, Cancellation } from '../../primitives/cancellation.js';
import type { Reservation } from './reservation.js';
import type { Delivery } from './delivery.js';

interface Running {
  readonly signal: AbortSignal;
  readonly startedAt?: number;
  readonly cancellation?: Cancellation;
  readonly reservations?: Reservation[];
  throwIfAborted?(): void;
}

/** What one attempt is told about its message. The correlation id and the signal are made only when asked for. */
export class DeliveryContext extends MessageContext {
  readonly messageId: string | undefined;
  readonly exchange: string;
  readonly routingKey: string;
  readonly queue: string;
  declare readonly headers: MessageHeaders;
  readonly properties: MessageProperties;
  readonly attempt: number;
  readonly redelivered: boolean;
  readonly raw: Buffer;
  readonly offset: number | undefined;
  declare readonly deadline?: number;
  readonly #delivery: Delivery;
  readonly #correlation: Correlation;
  readonly #attempt: Running;

  constructor(delivery: Delivery, correlation: Correlation, attempt: Running, deadline?: number) {
    super();
    const { message, opened } = delivery;
    this.messageId = opened.properties.messageId;
    this.exchange = delivery.exchange;
    this.routingKey = delivery.routingKey;
    this.queue = delivery.queue;
    exposeHeaders(this, opened.properties);
    this.properties = opened.properties;
    this.attempt = delivery.attemptsUsed + 1;
    this.redelivered = message.redelivered;
    this.raw = message.body;
    this.offset = offsetOf(delivery);
    this.#delivery = delivery;
    this.#correlation = correlation;
    this.#attempt = attempt;
    if (deadline !== undefined) this.deadline = deadline;
  }

  /** Like `ctx.signal.throwIfAborted()`, without the cost of making the signal. */
  static throwIfAborted(ctx: MessageContext): void {
    if (#attempt in ctx && ctx.#attempt.throwIfAborted) ctx.#attempt.throwIfAborted();
    else ctx.signal.throwIfAborted();
  }

  /** Aborts with `ctx.signal`, without the cost of making that. */
  static abortOf(ctx: MessageContext): Abortable {
    return (#attempt in ctx && ctx.#attempt.cancellation) || ctx.signal;
  }

  /** When the handler was called, by `Clock.elapsed`. The messages of a batch share it. */
  static startOf(ctx: MessageContext): number | undefined {
    return #attempt in ctx ? ctx.#attempt.startedAt : undefined;
  }

  /** The places that the attempt has yet to spend. */
  static reservationsOf(ctx: MessageContext): Reservation[] | undefined {
    return #attempt in ctx ? ctx.#attempt.reservations : undefined;
  }

  get correlationId(): string {
    return this.#delivery.correlationId(this.#correlation, this.properties);
  }

  get signal(): AbortSignal {
    return this.#attempt.signal;
  }

  /** Makes `console.log` show the headers, in place of `[Getter/Setter]`. */
  [inspect.custom](): this {
    Reflect.defineProperty(this, 'headers', { value: this.headers, writable: true });
    return this;
  }
}

export function offsetOf({ message }: Delivery): number | undefined {
  const offset = headerOf(message.properties, Header.streamOffset);
  return typeof offset === 'number' ? offset : undefined;
}
