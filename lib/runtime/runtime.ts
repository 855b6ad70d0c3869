import { planTopology, topologyDeclarations, type TopologyOptions } from '../broker/topology/declaration.js';
import type { QueuePlan } from '../consuming/handlers/queue-plan.js';
import { addStages } from '../consuming/stages/stages.js';
import { configError, errorText, ignore } from '../primitives/errors.js';
import { Assembly } from './assembly.js';
import type { Extension, ExtensionHost } from './extension.js';
import { describeHandler, type DiscoveredHandler, planHandlers } from './handler-plan.js';
import { awaitStartup, logFailedDeclarations } from './startup.js';

/** How long closing waits for the buffer when nothing can be written. */
const OBSTRUCTED_FLUSH_MS = 1000;

/** One named connection. Its steps, in order: `plan`, `connect`, `startConsuming`, `drain`, `close`. */
export class Runtime extends Assembly implements ExtensionHost {
  planned: ExtensionHost['planned'] = { queues: [], extra: [] };
  private stoppingExtensions: Promise<unknown> | undefined;
  private closing: Promise<void> | undefined;

  get queues(): readonly QueuePlan[] {
    const plans = [...this.registry.plans, ...this.planned.queues];
    return [...new Map(plans.map((plan) => [plan.queue, plan])).values()];
  }

  get load(): ExtensionHost['load'] {
    return { inFlight: this.registry.inFlight, buffered: this.bufferLimit.count };
  }

  extend(extension: Extension): void {
    this.extensions.push(extension);
    if (extension.instrumentation) this.instrumentations.add(extension.instrumentation);
    if (extension.inbox) this.handlerConfig.inbox = extension.inbox;
    if (extension.stages) addStages(this.registry.stages, extension.stages);
    if (extension.findTransaction) this.publisher.joinTransactions(extension.findTransaction);
  }

  /** Checks handlers that share one queue and come after the boot. Throws `CONFIG` with all their problems. */
  planQueue(handlers: readonly DiscoveredHandler[]): QueuePlan {
    const problems: string[] = [];
    const [plan] = planHandlers(handlers, [], this.handlerConfig, this.rpcDeps, problems);
    if (!plan || problems.length > 0) throw configError(problems);
    return plan;
  }

  plan(handlers: readonly DiscoveredHandler[], features: readonly TopologyOptions[]): void {
    const { topology, declare } = this.settings;
    const extra = [
      ...topologyDeclarations(topology, 'The topology option', declare),
      ...features.flatMap((feature) => topologyDeclarations(feature, 'RabbitModule.forFeature', declare)),
    ];
    const queues = planHandlers(handlers, extra, this.handlerConfig, this.rpcDeps, this.problems);
    this.planned = { queues, extra: planTopology(extra, []) };
  }

  async connect(): Promise<void> {
    const { startup, startupTimeoutMs } = this.settings;
    if (this.closing) return;
    if (startup === 'disabled') this.monitor.phase = 'disabled';
    for (const extension of this.extensions) await extension.prepare?.();
    this.topology.register(this.planned.extra);
    for (const plan of this.planned.queues) this.registry.register(plan);
    if (startup === 'disabled') return this.closeConnections("startup is 'disabled'");
    const ready =
      startup === 'wait'
        ? awaitStartup(this.clock, this.connections, this.restorer, startupTimeoutMs)
        : undefined;
    for (const connection of this.connections) connection.connect();
    await ready;
    logFailedDeclarations(this.restorer, this.log);
  }

  async startConsuming(): Promise<void> {
    if (this.settings.startup === 'disabled')
      return this.log.warn("startup is 'disabled', so no handler runs");
    for (const extension of this.extensions) await extension.start?.();
    const started = this.registry.open();
    // In the background, a consumer that the broker refuses logs that itself, and keeps trying.
    if (this.settings.startup === 'wait') await started;
    else started.catch(ignore);
    for (const plan of this.planned.queues) {
      for (const handler of plan.handlers)
        this.log.info(describeHandler(handler, plan, this.topology.presentName(plan.queue)));
    }
  }

  /** Starts no more handlers, and lets the running ones finish. Publishing still works. */
  async drain(): Promise<void> {
    this.monitor.phase = 'stopping';
    await this.registry.close();
    // A throw from a shutdown hook would keep Nest from closing the rest.
    const stop = (extension: Extension): Promise<void> | undefined =>
      extension
        .stop?.()
        .catch((error: unknown) => this.log.error(`Shutting down: ${errorText(error)}`, error));
    await (this.stoppingExtensions ??= Promise.all(
      this.extensions.flatMap((extension) => stop(extension) ?? []),
    ));
  }

  close(): Promise<void> {
    return (this.closing ??= this.shutDown());
  }

  private async shutDown(): Promise<void> {
    const reason = 'the module is closed';
    await this.drain();
    this.multiplexer.cancelOpenCalls(reason);
    await this.flushPublishes();
    await Promise.all(this.senders.map((sender) => sender.close(reason)));
    await Promise.all([this.pauses.close(), this.closeConnections(reason)]);
    this.deadlines.clear();
    this.board.close();
  }

  /** Waits for the publishes that nobody awaited. They get at least a second, and `shutdownTimeoutMs` while the broker takes them. */
  private async flushPublishes(): Promise<void> {
    const giveUpAt = this.clock.elapsed() + Math.max(this.settings.shutdownTimeoutMs, OBSTRUCTED_FLUSH_MS);
    const flushed = Promise.all(this.senders.map(({ unfinished }) => unfinished.whenZero())).then(() => true);
    do {
      if (await this.clock.within(flushed, OBSTRUCTED_FLUSH_MS, () => false)) return;
    } while (this.readiness.isOpen && this.clock.elapsed() < giveUpAt);
  }

  private async closeConnections(reason: string): Promise<void> {
    await Promise.all(this.connections.map((connection) => connection.close(reason)));
  }
}
