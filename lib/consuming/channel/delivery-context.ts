import type { Correlation } from '../../message/correlation.js';
import { Header } from '../../message/header-names.js';
import { MessageContext, type MessageHeaders, type MessageProperties } from '../../message/message.js';
import type { Delivery } from './delivery.js';

interface Abortable {
  readonly signal: AbortSignal;
  throwIfAborted?(): void;
}

/** What one run of a handler is told. The id and the signal cost too much to make before they are asked for. */
export class DeliveryContext extends MessageContext {
  readonly messageId: string | undefined;
  readonly exchange: string;
  readonly routingKey: string;
  readonly queue: string;
  readonly headers: MessageHeaders;
  readonly properties: MessageProperties;
  readonly attempt: number;
  readonly redelivered: boolean;
  readonly raw: Buffer;
  readonly offset: number | undefined;
  readonly #delivery: Delivery;
  readonly #correlation: Correlation;
  readonly #run: Abortable;

  constructor(delivery: Delivery, correlation: Correlation, run: Abortable) {
    super();
    const { message } = delivery;
    this.messageId = message.properties.messageId;
    this.exchange = delivery.exchange;
    this.routingKey = delivery.routingKey;
    this.queue = delivery.queue;
    this.headers = delivery.headers;
    this.properties = message.properties;
    this.attempt = delivery.attemptsUsed + 1;
    this.redelivered = message.redelivered;
    this.raw = message.body;
    this.offset = offsetOf(delivery);
    this.#delivery = delivery;
    this.#correlation = correlation;
    this.#run = run;
  }

  /** As `ctx.signal.throwIfAborted()`, but a run's signal stays unmade. */
  static throwIfAborted(ctx: MessageContext): void {
    if (#run in ctx && ctx.#run.throwIfAborted) ctx.#run.throwIfAborted();
    else ctx.signal.throwIfAborted();
  }

  get correlationId(): string {
    return (this.#delivery.correlationId ??= this.#correlation.ofIncoming(this.properties));
  }

  get signal(): AbortSignal {
    return this.#run.signal;
  }
}

export function offsetOf({ headers }: Delivery): number | undefined {
  const offset = headers[Header.streamOffset];
  return typeof offset === 'number' ? offset : undefined;
}
