import type { QueuePlan } from '../consuming/handlers/queue-plan.js';
import { type Clock, systemClock } from '../async/clock.js';
import type { CurrentMessage } from '../message/correlation.js';
import { Log, type LogSink } from '../logging/log.js';
import { errorText } from '../logging/text.js';
import { ignore, within } from '../async/waiting.js';
import type { Declaration } from '../topology/declaration.js';
import { planTopology } from '../topology/plan.js';
import { topologyDeclarations, type TopologyOptions } from '../topology/topology-options.js';
import { amqplibTransport } from '../transport/amqplib/amqplib-transport.js';
import { Assembly, type Environment } from './assembly.js';
import type { Extension, ExtensionHost } from './extension.js';
import { describeHandler, type DiscoveredHandler, planHandlers } from './handler-plan.js';
import { readSettings, type Settings } from './settings.js';
import { awaitStartup } from './startup.js';

const REAL: Environment = { transport: amqplibTransport, clock: systemClock };
/** How long closing waits for the buffer when nothing can be written. */
const OBSTRUCTED_FLUSH_MS = 1000;

/** One named connection. Its steps, in order: `plan`, `connect`, `startConsuming`, `drain`, `close`. */
export class Runtime implements ExtensionHost {
  readonly settings: Settings;
  readonly deps: Assembly;
  readonly log: Log;
  readonly clock: Clock;
  readonly monitor: ExtensionHost['monitor'];
  readonly admin: ExtensionHost['admin'];
  readonly poison: ExtensionHost['poison'];
  readonly notify: ExtensionHost['notify'];
  /** What is wrong with the options and the handlers. Nothing may start while it holds any. */
  readonly problems: string[] = [];
  private plans: readonly QueuePlan[] = [];
  private extra: readonly Declaration[] = [];
  private stoppingExtensions: Promise<unknown> | undefined;
  private closing: Promise<void> | undefined;

  constructor(
    readonly name: string,
    options: unknown,
    private readonly current: CurrentMessage,
    sink: LogSink,
    environment: Environment = REAL,
  ) {
    this.log = new Log(sink);
    this.settings = readSettings(
      environment.adapt ? environment.adapt(options, name) : options,
      name,
      this.problems,
    );
    this.deps = new Assembly(name, this.settings, environment, current, this.log);
    this.clock = environment.clock;
    this.monitor = this.deps.monitor;
    this.admin = this.deps.admin;
    this.poison = this.deps.poison;
    this.notify = this.deps.notify;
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
    return [
      ...new Map([...this.deps.registry.plans, ...this.plans].map((plan) => [plan.queue, plan])).values(),
    ];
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

  /** The decorated handlers by queue, and the rest of the topology. Set by `plan`. */
  get planned(): { readonly queues: readonly QueuePlan[]; readonly extra: readonly Declaration[] } {
    return { queues: this.plans, extra: this.extra };
  }

  plan(handlers: readonly DiscoveredHandler[], features: readonly TopologyOptions[]): void {
    const { topology, declare } = this.settings;
    const extra = [
      ...topologyDeclarations(topology, 'The topology option', declare),
      ...features.flatMap((feature) => topologyDeclarations(feature, 'RabbitModule.forFeature', declare)),
    ];
    this.plans = planHandlers(handlers, extra, this.deps, this.problems);
    this.extra = planTopology(extra, []);
  }

  async connect(): Promise<void> {
    const { consuming, publishing, restorer, registry, topology } = this.deps;
    const { startup, startupTimeoutMs } = this.settings;
    if (this.closing) return;
    for (const extension of this.deps.extensions) await extension.prepare?.();
    topology.register(this.extra);
    for (const plan of this.plans) registry.register(plan);
    if (startup === 'disabled') return this.closeConnections("startup is 'disabled'");
    const ready =
      startup === 'wait' ? awaitStartup([consuming, publishing], restorer, startupTimeoutMs) : undefined;
    consuming.connect();
    publishing.connect();
    await ready;
    let known = new Set<string>();
    restorer.rounds$.subscribe((failures) => {
      const lines = new Set(failures.map(errorText));
      for (const line of lines)
        if (!known.has(line)) this.log.error(`Not declared, and will be tried again: ${line}`);
      known = lines;
    });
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
    for (const plan of this.plans) {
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
    return (this.closing ??= this.shutDown());
  }

  private async shutDown(): Promise<void> {
    const { senders, multiplexer, deadlines, board } = this.deps;
    const reason = 'the module is closed';
    await this.drain();
    multiplexer.cancelOpenCalls(reason);
    await this.flush();
    await Promise.all(senders.map((sender) => sender.close(reason)));
    await this.closeConnections(reason);
    deadlines.clear();
    board.close();
  }

  /** Waits for the publishes that nobody awaited. */
  private async flush(): Promise<void> {
    const { senders, readiness } = this.deps;
    const giveUpAt = Date.now() + Math.max(this.settings.shutdownTimeoutMs, OBSTRUCTED_FLUSH_MS);
    const flushed = Promise.all(senders.map(({ unfinished }) => unfinished.whenZero())).then(() => true);
    while (
      !(await within(flushed, OBSTRUCTED_FLUSH_MS, () => false)) &&
      readiness.isOpen &&
      Date.now() < giveUpAt
    );
  }

  private async closeConnections(reason: string): Promise<void> {
    await Promise.all([this.deps.consuming.close(reason), this.deps.publishing.close(reason)]);
  }
}
