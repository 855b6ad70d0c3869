import { Observable } from 'rxjs';
import { exchangeKey } from '../broker/topology/declaration.js';
import { isContract, type QueueContract } from '../messages/contracts/contract.js';
import type { MessageContext } from '../messages/message.js';
import { TurnPacer } from '../primitives/async.js';
import { configError, errorText, isTransient } from '../primitives/errors.js';
import {
  type Configurable,
  demand,
  fields,
  flag,
  isObject,
  type OptionParser,
  satisfying,
} from '../primitives/option-parser.js';
import { buildConsumer, type HandlerConfig } from './handlers/handler-builder.js';
import { consumerFields, type ConsumerOptions } from './handlers/handler-options.js';
import type { Invoke } from './handlers/handler-wrappers.js';
import { planQueues, type QueuePlan } from './handlers/queue-plan.js';
import type { StageOptions, StageOptionsOf } from './handlers/stage-options.js';
import {
  type PendingDelivery,
  offer,
  type DeliveryStream,
  IterableDeliveries,
} from './pending-deliveries.js';
import type { ConsumingDeps } from './settlement/consuming-deps.js';
import type { BatchOptions } from './stages/batches.js';
import { streamPullError } from './subscriptions/puller.js';
import { describePause } from './subscriptions/stored-pauses.js';
import type { SubscriptionRegistry } from './subscriptions/subscription-registry.js';
import type { Subscription } from './subscriptions/subscription.js';

import './stages/stages.js';

// The stages declare their own options, which this import brings into the published declarations.
type Source<T> = string | QueueContract<unknown, T>;

export type SubscribeOptions<T = any> = Omit<ConsumerOptions<T>, 'queue' | 'connection'> & {
  queue: Source<T>;
};

type Subscribing<T> = Configurable<Omit<SubscribeOptions<T>, 'queue' | 'orderBy' | 'inbox'>> &
  Pick<SubscribeOptions<T>, 'queue' | 'orderBy' | 'inbox'>;

/** Planning a consumer is synchronous work, and hundreds of them at once would block the event loop. */
const SUBSCRIBES_PER_TURN = 25;

const NOT_FOR_STREAMS = ['queue', 'connection', 'concurrency', 'inbox'] as const;
const NOT_FOR_PULLS = [
  ...NOT_FOR_STREAMS,
  'prefetch',
  'offset',
  'autoStart',
  'consumerTag',
  'priority',
  'exclusive',
] as const;

/** The options of a `@Consumer` that each method cannot honour. A stage says that of its own options. */
const NOT_FOR = { subscribe: ['connection'], stream: NOT_FOR_STREAMS, pull: NOT_FOR_PULLS } as const;

type Without<Keys extends readonly string[], T> = Omit<ConsumerOptions<T>, Keys[number] | keyof StageOptions>;

export type StreamOptions<T = any> = Without<typeof NOT_FOR_STREAMS, T> & StageOptionsOf<'stream', T>;
export type PullOptions = Without<typeof NOT_FOR_PULLS, any> & StageOptionsOf<'pull'>;

/** Names a queue's consumers, even if a handler of another queue has the same name. */
type ByQueue = { readonly queue: string };

export interface ResumeOptions {
  /** Acts on the pause that the broker stores for all instances, in place of this instance's own. Default `false`. */
  everywhere?: boolean;
}

export interface PauseOptions extends ResumeOptions {
  /** Why, for status and the dashboard. At most 500 characters. Needs `everywhere`. */
  reason?: string;
  /** Who, in at most 200 characters. Needs `everywhere`. Default: the service and its host. */
  by?: string;
}

const textUpTo = (length: number): OptionParser<string> =>
  satisfying(
    `text of at most ${length} characters`,
    (value) => typeof value === 'string' && value.length <= length,
  );

export const pauseReason: OptionParser<string> = textUpTo(500);
export const MAX_AUTHOR_LENGTH = 200;
export const pauseAuthor: OptionParser<string> = textUpTo(MAX_AUTHOR_LENGTH);
const pauseOptions = fields<PauseOptions>({ everywhere: flag, reason: pauseReason, by: pauseAuthor });
const resumeOptions = fields<ResumeOptions>({ everywhere: flag });

/** A consumer that was started at run time. */
export interface ConsumerHandle {
  /** For `pause` and `resume`: the `name` option, else the queue's. */
  readonly name: string;
  /** Drains this consumer alone. Calling it again does no harm. */
  close(): Promise<void>;
}

/**
 * Starts and controls consumers at run time. They share the decorators' options, pipeline and recovery.
 *
 * @example
 * const handle = await consumers.subscribe({ queue: `tenant.${id}`, concurrency: 2 }, (job) => run(job));
 * await consumers.pause(handle.name);
 * await handle.close();
 */
export class Consumers {
  private readonly pacer: TurnPacer;

  /** @internal */
  constructor(
    private readonly registry: SubscriptionRegistry,
    private readonly config: HandlerConfig,
    private readonly deps: ConsumingDeps,
  ) {
    this.pacer = new TurnPacer(SUBSCRIBES_PER_TURN, deps.clock);
  }

  /**
   * Starts a handler. Rejects when the options are wrong or the broker refuses the queue. During an outage, and
   * before the app has bootstrapped, it resolves at once and the consumer attaches later.
   */
  subscribe<T = any>(
    options: Subscribing<T> & { batch: Configurable<BatchOptions> },
    handler: (payloads: T[], contexts: MessageContext[]) => unknown,
  ): Promise<ConsumerHandle>;
  subscribe<T = any>(
    options: Source<T> | Subscribing<T>,
    handler: (payload: T, ctx: MessageContext) => unknown,
  ): Promise<ConsumerHandle>;
  async subscribe(options: unknown, handler: (payload: any, ctx: any) => unknown): Promise<ConsumerHandle> {
    if (typeof handler !== 'function')
      throw configError(['consumers.subscribe needs a function as its handler']);
    const { queue, ...rest } = isObject(options) && !isContract(options) ? options : { queue: options };
    const turn = this.pacer.next();
    if (turn) await turn;
    const plan = this.plan('subscribe', queue, rest, ({ payload, ctx }) => handler(payload, ctx));
    const subscription = this.registry.register(plan);
    await this.begin(subscription);
    await subscription.finishBooting();
    let closed: Promise<void> | undefined;
    return {
      name: plan.names[0] as string,
      close: () => this.unlessInside([subscription], (closed ??= this.registry.remove(subscription))),
    };
  }

  /**
   * Emits deliveries for you to settle, at most `prefetch` unsettled at a time. It goes on across reconnects, and
   * completes when it is stopped. Unsubscribing requeues what is unsettled. To end from inside a `for await` loop, use
   * `break`: an awaited `stop` would wait `shutdownTimeoutMs` for the loop's own deliveries.
   */
  stream<T = unknown>(queue: Source<T>, options: Configurable<StreamOptions<T>> = {}): DeliveryStream<T> {
    const deliveries = new Observable<PendingDelivery<T>>((subscriber) => {
      const invoke: Invoke = (call) =>
        offer(call, (pending) => subscriber.next(pending as PendingDelivery<T>));
      const plan = this.plan('stream', queue, options, invoke);
      const subscription = this.registry.register({ ...plan, concurrency: plan.prefetch }, () =>
        subscriber.complete(),
      );
      this.begin(subscription).catch((error: unknown) => subscriber.error(error));
      return () => void this.registry.remove(subscription, 0);
    });
    return new IterableDeliveries(deliveries, (error) =>
      this.deps.log.error(`A subscriber of consumers.stream failed: ${errorText(error)}`, error),
    );
  }

  /**
   * Takes one message, or gives `undefined` when the queue is empty or paused everywhere. Unreadable ones are parked
   * on the way. During an outage it fails with `UNREACHABLE` after `connectTimeoutMs`. It cannot read a stream queue.
   * Messages that `fairBy` has deferred are taken last, but not where `declare` is `'check'` or `'off'`.
   */
  async pull<T = unknown>(
    queue: Source<T>,
    options: Configurable<PullOptions> = {},
  ): Promise<PendingDelivery<T> | undefined> {
    let receive: (pending: PendingDelivery) => void;
    const offered = new Promise<PendingDelivery>((resolve) => (receive = resolve));
    const plan = this.plan('pull', queue, options, (call) => offer(call, receive));
    if (plan.queueKind === 'stream') throw streamPullError();
    for (;;) {
      this.registry.assertNotClosed();
      await this.deps.connection.whenOpen(this.deps.connectTimeoutMs);
      if (await this.registry.pauses.isPaused(plan, true)) return undefined;
      const delivery = await this.registry.pullers.fetch(plan);
      if (!delivery) return undefined;
      const pending = await Promise.race([offered, delivery.whenDecided()]);
      if (pending) return pending as PendingDelivery<T>;
    }
  }

  /**
   * Takes no more messages for the handler of this name, or for any other on its queue. Running ones go on.
   *
   * With `everywhere`, the broker stores the pause. Every instance stops within five seconds, and one that starts later
   * takes nothing. That rejects while the broker is away, and with `CONFIG` if this consumer could not follow the pause.
   *
   * @example
   * await consumers.pause('charges', { everywhere: true, reason: 'the provider double-charges' });
   */
  async pause(name: string | ByQueue, options: PauseOptions = {}): Promise<void> {
    const { everywhere, ...note } = demand(pauseOptions, options, 'consumers.pause: ');
    if (!everywhere && (note.reason ?? note.by) !== undefined)
      throw configError(['consumers.pause: reason and by are stored in the broker; add everywhere: true']);
    if (this.pacer.backlog) await this.pacer.backlog;
    const { registry } = this;
    const found = this.find(name);
    if (everywhere) for (const queue of this.followedQueues(found)) await registry.pauses.pause(queue, note);
    else await Promise.all(found.map((one) => registry.pause(one)));
  }

  /**
   * Starts a consumer that was paused, stopped, or declared with `autoStart: false`. With `everywhere`, it ends the stored
   * pause instead. A consumer runs only while it is under neither kind of pause.
   */
  async resume(name: string | ByQueue, options: ResumeOptions = {}): Promise<void> {
    const { everywhere } = demand(resumeOptions, options, 'consumers.resume: ');
    if (this.pacer.backlog) await this.pacer.backlog;
    const { registry } = this;
    const found = this.find(name);
    if (everywhere) {
      for (const queue of this.followedQueues(found)) await registry.pauses.resume(queue);
      return;
    }
    await Promise.all(found.map((one) => registry.start(one)));
    for (const { plan } of found) {
      const pause = registry.pauses.of(plan);
      if (pause) this.deps.log.warn(`${describePause(plan.queue, pause)}; resume it with everywhere: true`);
    }
  }

  /** Pauses the named consumer, or all, and waits up to `shutdownTimeoutMs` for their running handlers. */
  async stop(name?: string): Promise<void> {
    if (this.pacer.backlog) await this.pacer.backlog;
    const { registry } = this;
    if (name === undefined) return this.unlessInside(registry.all, registry.stopAll());
    const named = registry.named(name);
    await this.unlessInside(named, Promise.all(named.map((one) => registry.stop(one))));
  }

  private find(name: string | ByQueue): Subscription[] {
    return isObject(name) ? this.registry.onQueue(name.queue) : this.registry.named(name ?? '');
  }

  /** A pause that would not even stop this instance must not look like one that worked. */
  private followedQueues(subscriptions: readonly Subscription[]): Set<string> {
    const problems = subscriptions.flatMap(({ plan }) => {
      const obstacle = this.registry.pauses.obstacleOf(plan);
      return obstacle ? `${plan.names.join(', ')} cannot follow a pause for every instance: ${obstacle}` : [];
    });
    if (problems.length > 0) throw configError(problems);
    return new Set(subscriptions.map(({ plan }) => this.registry.pauses.followedBy(plan).queue));
  }

  private plan(method: keyof typeof NOT_FOR, queue: unknown, options: object, invoke: Invoke): QueuePlan {
    const without: readonly string[] = NOT_FOR[method];
    const { topology } = this.deps;
    const problems: string[] = [];
    const known = Object.entries(consumerFields).filter(([key]) => key === 'queue' || !without.includes(key));
    const parsers = Object.fromEntries(known) as typeof consumerFields;
    const name = isContract(queue) ? queue.name : queue;
    const stated = isContract(queue)
      ? { source: queue, options: { name, ...options } }
      : { source: { name, ...options, queue: typeof queue === 'string' ? topology.aliasOf(queue) : queue } };
    const standsInFor = method === 'subscribe' ? undefined : method;
    const definition = { label: `consumers.${method}(${String(name)})`, invoke, standsInFor, ...stated };
    const handler = buildConsumer(definition, { ...this.config, overrides: new Map() }, problems, parsers);
    if (!handler) throw configError(problems);
    const related = [handler.queue.key, ...handler.bindings.map(({ exchange }) => exchangeKey(exchange))];
    const declared = related.flatMap((key) => topology.find(key) ?? []);
    const [plan] = planQueues([handler], declared, problems);
    if (!plan || problems.length > 0) throw configError(problems);
    return plan;
  }

  private async begin(subscription: Subscription): Promise<void> {
    const { connection, topology } = this.deps;
    const { declarations, options } = subscription.plan;
    try {
      const started = options.autoStart === false ? undefined : this.registry.start(subscription);
      await Promise.all([started, connection.raw && topology.ensure(declarations)]);
    } catch (error) {
      if (isTransient(error)) return;
      await this.registry.remove(subscription, 0);
      throw error;
    }
  }

  /** A handler that stops its own consumer cannot also wait for itself to end. */
  private async unlessInside(
    subscriptions: readonly Subscription[],
    stopped: Promise<unknown>,
  ): Promise<void> {
    const running = this.deps.correlation.current.getStore();
    if (!subscriptions.some(({ queue }) => queue === running?.queue)) await stopped;
  }
}
