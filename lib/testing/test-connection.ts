import { AsyncLocalStorage } from 'node:async_hooks';
import { Logger } from '@nestjs/common';
import { firstValueFrom } from 'rxjs';
import type { Declaration } from '../broker/topology/declaration.js';
import type { Invoke } from '../consuming/handlers/handler-wrappers.js';
import type { QueuePlan } from '../consuming/handlers/queue-plan.js';
import type { Subscription } from '../consuming/subscriptions/subscription.js';
import { isContract } from '../messages/contracts/contract.js';
import type { CurrentMessage } from '../messages/ids.js';
import type { RabbitMiddleware } from '../messages/middleware-chain.js';
import { configError, ignore, RabbitError } from '../primitives/errors.js';
import { broadcastExchange } from '../rpc/wire/control.js';
import type { Environment } from '../runtime/assembly.js';
import type { DiscoveredHandler } from '../runtime/handler-plan.js';
import { Runtime } from '../runtime/runtime.js';
import type { Activity } from './activity.js';
import { Dialect } from './dialect.js';
import type { VirtualHost } from './memory/virtual-host.js';
import { Recorder } from './recorder.js';

/** All that the kit has for one named connection, across the apps that use that name. */
export class TestConnection {
  readonly recorder = new Recorder(() => this.dialect);
  private readonly apps = new Set<Runtime>();
  private latest: { readonly runtime: Runtime; readonly dialect: Dialect } | undefined;
  private readonly wanted: [destination: unknown, instances: readonly Invoke[]][] = [];
  private stubs: Stubs | undefined;

  constructor(
    private readonly name: string,
    readonly host: VirtualHost,
    private readonly activity: Activity,
    private readonly environment: Environment,
  ) {}

  get dialect(): Dialect {
    if (this.latest) return this.latest.dialect;
    const remedy =
      "import RabbitTestingModule beside RabbitModule.forRoot, and name a forRoot's connection with on()";
    throw new RabbitError('CONFIG', `No app has the connection "${this.name}" on this TestBroker; ${remedy}`);
  }

  attach(runtime: Runtime): void {
    this.latest = { runtime, dialect: new Dialect(runtime) };
    this.activity.watch(runtime);
    runtime.extend({ instrumentation: this.recorder });
    runtime.monitor.notices$.subscribe({
      next: (notice) => this.recorder.noticed(notice),
      // After a failed boot, Nest calls no shutdown hook.
      complete: () => void this.detach(runtime),
    });
    if (this.apps.add(runtime).size > 1) return;
    for (const stub of this.wanted) this.serve(runtime, ...stub).catch(() => undefined);
  }

  /** Stubs run while an app does. */
  async detach(runtime: Runtime): Promise<void> {
    if (!this.apps.delete(runtime) || this.apps.size > 0) return;
    const { stubs } = this;
    this.stubs = undefined;
    await stubs?.close();
  }

  stub(destination: unknown, instances: readonly Invoke[]): Promise<void> {
    const served =
      this.latest && this.apps.size > 0 ? this.serve(this.latest.runtime, destination, instances) : undefined;
    this.wanted.push([destination, instances]);
    return served ?? Promise.resolve();
  }

  declare(declarations: readonly Declaration[]): void {
    const { host } = this;
    for (const declaration of declarations) {
      if (declaration.kind === 'queue') host.declareQueue(declaration.spec, this);
      else if (declaration.kind === 'exchange') host.exchanges.declare(declaration.spec);
    }
    for (const { kind, spec } of declarations) if (kind === 'binding') host.bind(spec, this);
  }

  private serve(app: Runtime, destination: unknown, instances: readonly Invoke[]): Promise<void> {
    if (!this.stubs) this.activity.watch((this.stubs = new Stubs(app, this.environment)).runtime);
    const { stubs, host } = this;
    const { added, removed } = stubs.put(destination, instances);
    for (const queue of removed) host.deleteQueue(queue, {}, this);
    // At once, so that a call that comes before the stub has connected waits for it.
    for (const { plan } of added)
      this.declare(plan.declarations.filter((declaration) => !this.exists(declaration)));
    return Promise.all(added.map(({ consumer }) => stubs.start(consumer))).then(ignore);
  }

  private exists({ kind, spec }: Declaration): boolean {
    return kind === 'queue'
      ? this.host.queues.has(spec.name)
      : kind === 'exchange' && this.host.exchanges.has(spec.name);
  }
}

/** With the highest priority and room to spare, a stub gets every request, even beside the app's own handler. */
const OUTRANKING = { priority: 2 ** 31 - 1, concurrency: 10_000 };
/** For a call that a stub is still answering when it is replaced. */
const REPLACED_GRACE_MS = 1000;

/** The stubs that share one queue. */
interface StubbedQueue {
  readonly handlers: ReadonlyMap<string, DiscoveredHandler>;
  readonly plan: QueuePlan;
  readonly consumer: Subscription;
}

/** A service beside the app whose RPC handlers are a test's functions. They run on the real pipeline. */
class Stubs {
  readonly runtime: Runtime;
  private readonly queues = new Map<string, StubbedQueue>();
  private readonly current: CurrentMessage = new AsyncLocalStorage();
  private readonly started: Promise<void>;

  constructor(app: Runtime, environment: Environment) {
    const { names, codecs, maxMessageBytes } = app.settings;
    const logger = new Logger('RabbitStub');
    const sink = {
      log: ignore,
      warn: ignore,
      error: (line: string, stack?: string) => logger.error(line, stack),
    };
    const options = {
      names: Object.fromEntries(names),
      codecs,
      maxMessageBytes,
      middleware: [envelopeHooksOf(app)],
      startup: 'background',
      shutdownTimeoutMs: 0,
      storedPause: false,
    };
    this.runtime = new Runtime(app.name, options, this.current, sink, environment);
    this.runtime.plan([], []);
    // A stub must be consuming when `stubRpc` resolves, unless the test has started an outage.
    const firstTry = firstValueFrom(this.runtime.connections[0].changes$);
    this.started = Promise.all([this.runtime.connect(), firstTry]).then(() => this.runtime.startConsuming());
  }

  /** Replaces the stub of the same target. Throws `CONFIG` for a target that no handler could have. */
  put(destination: unknown, instances: readonly Invoke[]): { added: StubbedQueue[]; removed: string[] } {
    const { exchange, routingKey, pattern } = new Dialect(this.runtime).target(destination);
    const hasInstances = exchange === '' && pattern === undefined;
    if (!hasInstances && instances.length > 1)
      throw configError(["stubRpc takes a list only for a contract or a queue's name"]);
    const queue = exchange === '' ? routingKey : `stub.${exchange}`;
    const label = `The stub of ${[exchange, routingKey, JSON.stringify(pattern)].filter(Boolean).join(' ')}`;
    const source = isContract(destination)
      ? { source: destination, options: OUTRANKING }
      : {
          source: {
            ...OUTRANKING,
            queue,
            ...(exchange !== '' && { bindings: [{ exchange, routingKeys: [routingKey] }] }),
            ...(pattern !== undefined && { dialect: 'nest', pattern }),
          },
        };
    const added = [this.putOn(queue, { kind: 'rpc', label, invoke: instances[0]!, ...source })];
    if (!hasInstances) return { added, removed: [] };

    // Unlike a temporary queue, one with a name can exist before the stubs have connected.
    const queueOf = (index: number): string => `stub.${queue}.instance.${index}`;
    const options = { ...OUTRANKING, bindings: [{ exchange: broadcastExchange(queue), type: 'fanout' }] };
    for (const [index, invoke] of instances.entries()) {
      const name = queueOf(index);
      const own = isContract(destination)
        ? { source: { ...destination, name, queueOptions: undefined }, options }
        : { source: { ...options, queue: name } };
      added.push(this.putOn(name, { kind: 'rpc', label, invoke, ...own }));
    }
    const removed: string[] = [];
    for (let index = instances.length; this.queues.has(queueOf(index)); index++) {
      void this.runtime.registry.remove(this.queues.get(queueOf(index))!.consumer, REPLACED_GRACE_MS);
      this.queues.delete(queueOf(index));
      removed.push(queueOf(index));
    }
    return { added, removed };
  }

  private putOn(queue: string, handler: DiscoveredHandler): StubbedQueue {
    const before = this.queues.get(queue);
    const handlers = new Map(before?.handlers).set(handler.label, handler);
    const plan = this.runtime.planQueue([...handlers.values()]);
    const { registry } = this.runtime;
    if (before) void registry.remove(before.consumer, REPLACED_GRACE_MS);
    const stubbed = { handlers, plan, consumer: registry.register(plan) };
    this.queues.set(queue, stubbed);
    return stubbed;
  }

  async start(consumer: Subscription): Promise<void> {
    await this.started;
    await this.runtime.registry.start(consumer);
  }

  async close(): Promise<void> {
    await this.runtime.close();
    // While the storage is enabled, every promise in the process pays for it.
    this.current.disable();
  }
}

/** A stub must read and write bodies as the app does, for example when they are encrypted. */
function envelopeHooksOf(app: Runtime): RabbitMiddleware {
  return {
    outgoing: (envelope, info) => app.middleware.outgoing?.(envelope, info),
    incoming: (envelope, info) => app.middleware.incoming?.(envelope, info),
  };
}
