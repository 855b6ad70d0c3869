import type { QueuePlan } from '../consuming/handlers/queue-plan.js';
import { type Clock, systemClock } from '../async/clock.js';
import type { CurrentMessage } from '../message/correlation.js';
import { Log, type LogSink } from '../logging/log.js';
import { errorText } from '../logging/text.js';
import { configError } from '../message/errors.js';
import { ignore } from '../async/waiting.js';
import { planTopology } from '../topology/plan.js';
import { topologyDeclarations, type TopologyOptions } from '../topology/topology-options.js';
import { amqplibTransport } from '../transport/amqplib/amqplib-transport.js';
import { Assembly, type Environment } from './assembly.js';
import type { AddedConsumer, Extension, ExtensionHost } from './extension.js';
import { describeHandler, type DiscoveredHandler, planHandlers } from './handler-plan.js';
import { readSettings, type Settings } from './settings.js';
import { closeAll, shutDown } from './shutdown.js';
import { awaitStartup, logFailedDeclarations } from './startup.js';

const REAL: Environment = { transport: amqplibTransport, clock: systemClock };

/** One named connection. Its steps, in order: `plan`, `connect`, `startConsuming`, `drain`, `close`. */
export class Runtime implements ExtensionHost {
  readonly settings: Settings;
  readonly log: Log;
  readonly clock: Clock;
  readonly publisher: ExtensionHost['publisher'];
  readonly rpc: ExtensionHost['rpc'];
  readonly consumers: ExtensionHost['consumers'];
  readonly monitor: ExtensionHost['monitor'];
  readonly admin: ExtensionHost['admin'];
  readonly poison: ExtensionHost['poison'];
  readonly codecs: ExtensionHost['codecs'];
  readonly middleware: ExtensionHost['middleware'];
  readonly notify: ExtensionHost['notify'];
  readonly connections: ExtensionHost['connections'];
  /** What is wrong with the options and the handlers. Nothing may start while it holds any. */
  readonly problems: string[] = [];
  planned: ExtensionHost['planned'] = { queues: [], extra: [] };
  private readonly deps: Assembly;
  private stoppingExtensions: Promise<unknown> | undefined;
  private closing: Promise<void> | undefined;

  constructor(
    readonly name: string,
    options: unknown,
    private readonly current: CurrentMessage,
    sink: LogSink,
    environment: Environment = REAL,
  ) {
    const adapted = environment.adapt ? environment.adapt(options, name) : options;
    this.log = new Log(sink);
    this.clock = environment.clock;
    this.settings = readSettings(adapted, name, this.problems);
    const deps = (this.deps = new Assembly(name, this.settings, environment, current, this.log));
    this.publisher = deps.publisher;
    this.rpc = deps.rpc;
    this.consumers = deps.consumers;
    this.monitor = deps.monitor;
    this.admin = deps.admin;
    this.poison = deps.poison;
    this.codecs = deps.codecs;
    this.middleware = deps.middleware;
    this.notify = deps.notify;
    this.connections = deps.connections;
  }

  get broker(): ExtensionHost['broker'] {
    const { consuming, topology } = this.deps;
    return {
      connection: consuming,
      checkQueue: (queue) => topology.checkQueue(queue),
      declaredQueues: () => topology.declaredQueues(),
    };
  }

  get queues(): readonly QueuePlan[] {
    const plans = [...this.deps.registry.plans, ...this.planned.queues];
    return [...new Map(plans.map((plan) => [plan.queue, plan])).values()];
  }

  get load(): ExtensionHost['load'] {
    return { inFlight: this.deps.registry.inFlight, buffered: this.deps.bufferLimit.count };
  }

  get sagas(): ExtensionHost['sagas'] {
    return this.deps.extensions.flatMap(({ saga }) => saga ?? []);
  }

  get sagaReader(): ExtensionHost['sagaReader'] {
    return this.deps.extensions.find(({ sagaReader }) => sagaReader)?.sagaReader;
  }

  get outbox(): ExtensionHost['outbox'] {
    return this.deps.extensions.find(({ outbox }) => outbox)?.outbox;
  }

  get currentMessage(): ExtensionHost['currentMessage'] {
    return this.current.getStore();
  }

  get unavailableReason(): string | undefined {
    return this.deps.readiness.unavailableReason;
  }

  readonly buildEnvelope: ExtensionHost['buildEnvelope'] = (request) => this.deps.stored.build(request);

  readonly sendEnvelope: ExtensionHost['sendEnvelope'] = (envelope, options) =>
    this.deps.stored.send(envelope, options);

  extend(extension: Extension): void {
    const { extensions, instrumentations, handlerConfig } = this.deps;
    extensions.push(extension);
    if (extension.instrumentation) instrumentations.add(extension.instrumentation);
    if (extension.inbox) handlerConfig.inbox = extension.inbox;
  }

  planQueue(handlers: readonly DiscoveredHandler[]): QueuePlan {
    const problems: string[] = [];
    const [plan] = planHandlers(handlers, [], this.deps, problems);
    if (!plan || problems.length > 0) throw configError(problems);
    return plan;
  }

  addConsumer(plan: QueuePlan): AddedConsumer {
    const { registry } = this.deps;
    const subscription = registry.register(plan);
    return {
      start: () => registry.start(subscription),
      remove: (graceMs) => registry.remove(subscription, graceMs),
    };
  }

  declareTopology(): Promise<unknown[]> {
    return this.deps.topology.restore();
  }

  busyReason(delayedQueues: ReadonlySet<string>): string | undefined {
    const { consuming, publishing, senders, registry } = this.deps;
    if (publishing.raw && senders.some(({ unfinished }) => unfinished.count > 0))
      return 'a publish or a transaction has not ended';
    for (const subscription of registry.all) {
      const { queue, state, error } = subscription.status();
      if (state === 'down' && consuming.raw && consuming.recovery)
        return `queue "${queue}" has no consumer: ${error}`;
      if (subscription.inFlight > 0 && !delayedQueues.has(queue))
        return `a message of queue "${queue}" is not settled`;
    }
    return undefined;
  }

  async flushExtensions(): Promise<boolean> {
    const hadWork = await Promise.all(this.deps.extensions.flatMap((extension) => extension.flush?.() ?? []));
    return hadWork.includes(true);
  }

  plan(handlers: readonly DiscoveredHandler[], features: readonly TopologyOptions[]): void {
    const { topology, declare } = this.settings;
    const extra = [
      ...topologyDeclarations(topology, 'The topology option', declare),
      ...features.flatMap((feature) => topologyDeclarations(feature, 'RabbitModule.forFeature', declare)),
    ];
    const queues = planHandlers(handlers, extra, this.deps, this.problems);
    this.planned = { queues, extra: planTopology(extra, []) };
  }

  async connect(): Promise<void> {
    const { connections, extensions, restorer, registry, topology } = this.deps;
    const { startup, startupTimeoutMs } = this.settings;
    if (this.closing) return;
    for (const extension of extensions) await extension.prepare?.();
    topology.register(this.planned.extra);
    for (const plan of this.planned.queues) registry.register(plan);
    if (startup === 'disabled') return closeAll(connections, "startup is 'disabled'");
    const ready = startup === 'wait' ? awaitStartup(connections, restorer, startupTimeoutMs) : undefined;
    for (const connection of connections) connection.connect();
    await ready;
    logFailedDeclarations(restorer, this.log);
  }

  async startConsuming(): Promise<void> {
    const { registry, topology } = this.deps;
    if (this.settings.startup === 'disabled')
      return this.log.warn("startup is 'disabled', so no handler runs");
    for (const extension of this.deps.extensions) await extension.start?.();
    const started = registry.open();
    // In the background, a consumer that the broker refuses logs that itself, and keeps trying.
    if (this.settings.startup === 'wait') await started;
    else started.catch(ignore);
    for (const plan of this.planned.queues) {
      for (const handler of plan.handlers)
        this.log.info(describeHandler(handler, plan, topology.presentName(plan.queue)));
    }
  }

  /** Starts no more handlers, and lets the running ones finish. Publishing still works. */
  async drain(): Promise<void> {
    const { registry, extensions } = this.deps;
    await registry.close();
    // A throw from a shutdown hook would keep Nest from closing the rest.
    const stop = (extension: Extension): Promise<void> | undefined =>
      extension
        .stop?.()
        .catch((error: unknown) => this.log.error(`Shutting down: ${errorText(error)}`, error));
    await (this.stoppingExtensions ??= Promise.all(extensions.flatMap((extension) => stop(extension) ?? [])));
  }

  close(): Promise<void> {
    return (this.closing ??= this.drain().then(() => shutDown(this.deps, this.settings.shutdownTimeoutMs)));
  }
}
