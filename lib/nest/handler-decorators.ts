import 'reflect-metadata';
import type { Observable } from 'rxjs';
import type { EventHandlerOptions, EventSourceOptions } from '../consuming/handlers/event-handler.js';
import type { ConsumerOptions } from '../consuming/handlers/handler-options.js';
import type { Handler } from '../consuming/handlers/handler.js';
import type { BatchOptions } from '../consuming/stages/batches.js';
import type { EventContract, QueueContract, RpcContract } from '../messages/contracts/contract.js';
import type { Outcome } from '../messages/outcome.js';
import { sharedByBuilds } from '../primitives/both-builds.js';
import type { Configurable } from '../primitives/option-parser.js';
import type { RpcHandlerOptions } from '../rpc/server/rpc-handler.js';
import type { ExtensionHost } from '../runtime/extension.js';
import type { DiscoveredHandler } from '../runtime/handler-plan.js';

/**
 * Fits a method that takes `Payload` first and gives `Result`. Its later parameters are free. Put a decorator that
 * replaces the method nearest to it, if the method has two of those or overrides a handler. A scoped `useFactory`
 * provider's handlers are found only if its token is the class, and `overrideGuard` does not reach the handlers of
 * `useValue` and `useFactory`.
 */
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
export function RpcHandler(source: unknown, options?: unknown): MethodDecorator | HandlerDecorator<never> {
  return markHandler('rpc', source, options);
}

const HANDLERS = Symbol.for('nestjs-warren:handlers');

/** What one decorator said, unchecked. */
export interface HandlerMark {
  readonly kind: Handler['kind'];
  readonly method: string | symbol;
  readonly source: unknown;
  readonly options: unknown;
  readonly isStatic: boolean;
  /** The prototype of the class that has the decorator. */
  readonly owner: object;
  /** The functions that the method has been while its decorators ran. Each may carry guards or other metadata. */
  readonly versions: ReadonlySet<unknown>;
  /** Set on a mark whose handlers an entry point defines, and on those that its group binds. */
  readonly group?: HandlerGroup;
}

export interface HandlerGroupContext {
  readonly type: Function;
  readonly host: ExtensionHost;
  readonly problems: string[];
  /** Gives the handler of one method of the class, with all of Nest's wrappers. */
  readonly bind: (mark: HandlerMark) => DiscoveredHandler;
  /** The `warren` command plans an app without creating its providers, so `instance` is only for use at run time. */
  providerOf<T>(token: symbol): { readonly instance: T } | undefined;
}

/** Lets an entry point define handlers itself: all those of a class, as `@Saga` does, or one method's, as `@Recurring` does. */
export interface HandlerGroup {
  /** The options that name the class's connection. */
  optionsOf(type: Function): unknown;
  define(context: HandlerGroupContext): DiscoveredHandler[];
}

/** The mark is kept on the class rather than on the method, which another decorator may replace. */
function markHandler(kind: HandlerMark['kind'], source: unknown, options: unknown): MethodDecorator {
  return (target, method, descriptor) =>
    addMark({ ...describeMethod(kind, target, method, descriptor), source, options });
}

/** A class has one such mark, under the name of its constructor. */
export function markHandlerGroup(owner: object, group: HandlerGroup): void {
  if (ownMarks(owner).some(isClassMark)) return;
  addMark({ ...describeMethod('event', owner, 'constructor', undefined), group });
}

export const isClassMark = ({ method }: HandlerMark): boolean => method === 'constructor';

/** Call it from a method's decorator. */
export function describeMethod(
  kind: HandlerMark['kind'],
  target: object,
  method: string | symbol,
  descriptor: PropertyDescriptor | undefined,
): HandlerMark {
  const isStatic = typeof target === 'function';
  const owner = isStatic ? (target.prototype as object) : target;
  const versions = watchVersions(target, method, descriptor);
  return { kind, method, source: undefined, options: undefined, isStatic, owner, versions };
}

export function addMark(mark: HandlerMark): void {
  handlerClassNames().add(mark.owner.constructor.name);
  Reflect.defineMetadata(HANDLERS, [...ownMarks(mark.owner), mark], mark.owner);
}

/**
 * Nest keeps a method's guards on its function, so a decorator that replaces the function, as a `@Transactional()`
 * may, would drop them. The class still has the original function while decorators run, the descriptor has the
 * present one, and a setter on the descriptor sees those that later decorators put there.
 */
function watchVersions(
  target: object,
  method: string | symbol,
  descriptor: PropertyDescriptor | undefined,
): Set<unknown> {
  let present: unknown = descriptor?.value;
  const versions = new Set([Object.getOwnPropertyDescriptor(target, method)?.value, present]);
  const slot = descriptor && Object.getOwnPropertyDescriptor(descriptor, 'value');
  if (!slot?.configurable) return versions;
  Object.defineProperty(descriptor, 'value', {
    enumerable: true,
    get: () => present,
    set: (replacement: unknown) => {
      versions.add((present = replacement));
      // A method may have two handler decorators.
      slot.set?.(replacement);
    },
  });
  return versions;
}

/** Includes inherited marks. Decorating a method again in a subclass replaces what the parent said about it. */
export function marksOf(instance: object): HandlerMark[] {
  const marks: HandlerMark[] = [];
  for (let owner: object | null = instance; owner; owner = Object.getPrototypeOf(owner) as object | null) {
    const taken = new Set(marks.map(({ method }) => method));
    marks.push(...ownMarks(owner).filter(({ method }) => !taken.has(method)));
  }
  return marks;
}

/** The names of all classes in the process that have a decorated method. They only serve to explain a failed boot. */
export function handlerClassNames(): Set<string> {
  return sharedByBuilds('handler-classes', () => new Set());
}

function ownMarks(owner: object): HandlerMark[] {
  return (Reflect.getOwnMetadata(HANDLERS, owner) as HandlerMark[] | undefined) ?? [];
}
