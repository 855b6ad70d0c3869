import type { Observable } from 'rxjs';
import type { BatchOptions, ConsumerOptions } from '../consuming/handlers/handler-options.js';
import type { EventContract, QueueContract, RpcContract } from '../messages/contracts/contract.js';
import type { Outcome } from '../messages/outcome.js';
import type { EventHandlerOptions, EventSourceOptions } from '../consuming/handlers/event-handler.js';
import type { Configurable } from '../messages/options/configurable.js';
import type { RpcHandlerOptions } from '../rpc/server/rpc-handler.js';
import { markHandler } from './handler-metadata.js';

/** Fits a method that takes `Payload` first and gives `Result`. Its later parameters are free. */
export type HandlerDecorator<Payload, Result = unknown> = <
  Method extends (payload: Payload, ...rest: any[]) => Result,
>(
  target: object,
  key: string | symbol,
  descriptor: TypedPropertyDescriptor<Method>,
) => void;

type Answer<T> = T | Outcome | Observable<T | Outcome> | AsyncIterable<T>;
type WithContract<Options> = Configurable<Omit<Options, 'queue' | 'queueOptions' | 'payload'>>;
/** A contract of another kind would otherwise pass for options, since both have a `name`. */
type NoContract = { kind?: never };
type Batched = { batch: Configurable<BatchOptions> };
type AnyEvent = EventContract<unknown, unknown>;
type PayloadOf<Events> = Events extends readonly (infer Event)[]
  ? PayloadOf<Event>
  : Events extends EventContract<unknown, infer Payload>
    ? Payload
    : never;
type EventOptions<Events> = Configurable<Omit<EventHandlerOptions<PayloadOf<Events>>, 'payload'>>;

/**
 * Runs the method for each message of a work queue: one worker gets each. Returning acks the message, an
 * `Outcome` says otherwise, and a throw is retried and at last parked in the poison queue.
 *
 * @example
 * \@Consumer(Emails, { concurrency: 5 })
 * async send(job: EmailJob) {
 *   await this.mailer.send(job.to);
 * }
 */
export function Consumer<Payload>(
  queue: QueueContract<unknown, Payload>,
  options: WithContract<ConsumerOptions<NoInfer<Payload>>> & Batched,
): HandlerDecorator<Payload[]>;
export function Consumer<Payload>(
  queue: QueueContract<unknown, Payload>,
  options?: WithContract<ConsumerOptions<NoInfer<Payload>>>,
): HandlerDecorator<Payload>;
export function Consumer(options: Configurable<ConsumerOptions> & NoContract): MethodDecorator;
export function Consumer(options: ConsumerOptions & NoContract): MethodDecorator;
export function Consumer(source: unknown, options?: unknown): MethodDecorator | HandlerDecorator<never> {
  return markHandler('consumer', source, options);
}

/**
 * Runs the method for each event: every group gets a copy, and the instances of one group share the work.
 * A list of events needs `queue`. Failures are handled as for `@Consumer`, within the group.
 *
 * @example
 * \@EventHandler(OrderPaid, { group: 'warehouse' })
 * async ship(order: Order) {
 *   await this.parcels.create(order.id);
 * }
 */
export function EventHandler<const Events extends AnyEvent | readonly AnyEvent[]>(
  events: Events,
  options: EventOptions<NoInfer<Events>> & Batched,
): HandlerDecorator<PayloadOf<Events>[]>;
export function EventHandler<const Events extends AnyEvent | readonly AnyEvent[]>(
  events: Events,
  options?: EventOptions<NoInfer<Events>>,
): HandlerDecorator<PayloadOf<Events>>;
export function EventHandler(
  options: Configurable<EventHandlerOptions> & Partial<EventSourceOptions> & NoContract,
): MethodDecorator;
export function EventHandler(
  options: EventHandlerOptions & Partial<EventSourceOptions> & NoContract,
): MethodDecorator;
export function EventHandler(source: unknown, options?: unknown): MethodDecorator | HandlerDecorator<never> {
  return markHandler('event', source, options);
}

/**
 * Answers calls with the method's result. A throw becomes an error reply and is not retried. Returning an
 * `Outcome` settles the request with no reply.
 *
 * @example
 * \@RpcHandler(GetPrice)
 * price(sku: string): number {
 *   return this.prices.of(sku);
 * }
 */
export function RpcHandler<Query, Result>(
  contract: RpcContract<unknown, unknown, Query, Result>,
  options?: WithContract<RpcHandlerOptions>,
): HandlerDecorator<Query, Answer<Result> | PromiseLike<Answer<Result>>>;
export function RpcHandler(options: Configurable<RpcHandlerOptions> & NoContract): MethodDecorator;
export function RpcHandler(options: RpcHandlerOptions & NoContract): MethodDecorator;
export function RpcHandler(source: unknown, options?: unknown): MethodDecorator | HandlerDecorator<never> {
  return markHandler('rpc', source, options);
}
