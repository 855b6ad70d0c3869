import { AsyncLocalStorage } from 'node:async_hooks';
import {
  Inject,
  Logger,
  Module,
  type OnApplicationBootstrap,
  type OnApplicationShutdown,
  type OnModuleDestroy,
  type OnModuleInit,
} from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { type TopologyOptions, topologyParser } from '../broker/topology/declaration.js';
import { statedOptions } from '../consuming/handlers/handler-builder.js';
import type { CurrentMessage } from '../messages/ids.js';
import { sharedByBuilds } from '../primitives/both-builds.js';
import { configError } from '../primitives/errors.js';
import { fields, isObject, name, type OptionParser } from '../primitives/option-parser.js';
import type { Environment } from '../runtime/assembly.js';
import type { DiscoveredHandler } from '../runtime/handler-plan.js';
import { Runtime } from '../runtime/runtime.js';
import { DEFAULT_CONNECTION } from '../runtime/settings.js';
import { discoverHandlers, findProvider, type FoundHandler, middlewareInstance } from './discovery.js';
import { EnhancerFinder } from './enhancers.js';
import { bindHandler, type Binding } from './invoker.js';
import { RABBIT_HOST } from './tokens.js';

export interface RabbitFeatureOptions {
  topology?: TopologyOptions;
  /** The `connection` of a `forRoot`. */
  connection?: string;
}

const featureParser: OptionParser<RabbitFeatureOptions> = fields<RabbitFeatureOptions>({
  topology: topologyParser,
  connection: name,
});

/** One app's connections, and the order in which they start and stop. */
export class RabbitHost {
  readonly runtimes = new Map<string, Runtime>();
  private readonly features: Required<RabbitFeatureOptions>[] = [];
  private readonly problems: string[] = [];
  private readonly watchers: ((runtime: Runtime) => void)[] = [];
  private readonly current: CurrentMessage = new AsyncLocalStorage();
  private readonly finder = new EnhancerFinder();
  private isPlanned: boolean = false;

  constructor(@Inject(ModulesContainer) private readonly modules: ModulesContainer) {}

  addConnection(connection: string, options: unknown, environment: Environment | undefined): Runtime {
    const logger = new Logger(
      connection === DEFAULT_CONNECTION ? 'RabbitModule' : `RabbitModule:${connection}`,
    );
    const runtime = new Runtime(connection, options, this.current, logger, environment);
    if (this.runtimes.has(connection)) {
      this.problems.push(
        `Two forRoot calls have the connection "${connection}"; import it once, or name each`,
      );
    }
    this.runtimes.set(connection, runtime);
    for (const watcher of this.watchers) watcher(runtime);
    return runtime;
  }

  addFeature(options: unknown): void {
    const stated = featureParser(options, 'RabbitModule.forFeature: ', this.problems);
    this.features.push({ connection: DEFAULT_CONNECTION, topology: {}, ...stated });
  }

  /** Calls `watcher` for each connection, present or to come, before it starts. */
  eachRuntime(watcher: (runtime: Runtime) => void): void {
    this.watchers.push(watcher);
    for (const runtime of this.runtimes.values()) watcher(runtime);
  }

  /** Finds and checks everything, with no broker. Throws `CONFIG` with all the problems. */
  plan(): void {
    this.planOnce();
    const named = (runtime: Runtime): string[] =>
      runtime.problems.map((problem) =>
        runtime.name === DEFAULT_CONNECTION ? problem : `${problem} (connection "${runtime.name}")`,
      );
    const problems = [...[...this.runtimes.values()].flatMap(named), ...this.problems];
    if (problems.length > 0) throw configError([...new Set(problems)]);
  }

  connect(): Promise<void> {
    return this.orClose(async () => {
      this.planOnce();
      this.problems.push(...(await this.finder.problems()));
      this.plan();
      return this.forAll((runtime) => runtime.connect());
    });
  }

  startConsuming(): Promise<void> {
    return this.orClose(() => this.forAll((runtime) => runtime.startConsuming()));
  }

  drain(): Promise<void> {
    return this.forAll((runtime) => runtime.drain());
  }

  async close(): Promise<void> {
    await this.drain();
    await this.forAll((runtime) => runtime.close());
    // While it is enabled, every promise in the process pays for it.
    this.current.disable();
  }

  private planOnce(): void {
    if (this.isPlanned) return;
    this.isPlanned = true;
    const found = discoverHandlers(this.modules, this.problems);
    for (const handler of found) this.requireConnection(handler.label, connectionOf(handler));
    for (const { connection } of this.features) this.requireConnection('RabbitModule.forFeature', connection);
    for (const runtime of this.runtimes.values()) {
      const handlers = found.filter((handler) => connectionOf(handler) === runtime.name);
      const features = this.features.filter(({ connection }) => connection === runtime.name);
      runtime.middleware.resolveClasses((type) => middlewareInstance(this.modules, type, runtime.problems));
      const { globalEnhancers } = runtime.settings;
      const binding = { finder: this.finder, globalEnhancers, problems: this.problems };
      runtime.plan(
        handlers.flatMap((handler) => this.define(handler, binding, runtime)),
        features.map(({ topology }) => topology),
      );
    }
  }

  private define(found: FoundHandler, binding: Binding, host: Runtime): DiscoveredHandler[] {
    const { group } = found.mark;
    if (!group) return [bindHandler(found, binding)];
    const type = found.instance.constructor;
    return group.define({
      type,
      host,
      problems: this.problems,
      bind: (mark) =>
        bindHandler(
          { ...found, mark: { ...mark, group }, label: `${type.name}.${String(mark.method)}` },
          binding,
        ),
      providerOf: (token) => findProvider(this.modules, token),
    });
  }

  private requireConnection(who: string, connection: string): void {
    if (this.runtimes.has(connection)) return;
    const known = [...this.runtimes.keys()].map((key) => `"${key}"`).join(', ');
    const remedy = known === '' ? 'import RabbitModule.forRoot' : `set connection to one of ${known}`;
    this.problems.push(`${who}: there is no connection "${connection}"; ${remedy}`);
  }

  private async forAll(step: (runtime: Runtime) => Promise<void>): Promise<void> {
    await Promise.all([...this.runtimes.values()].map(step));
  }

  /** Nest calls no shutdown hook after a failed boot, and open sockets would keep the process alive. */
  private async orClose(step: () => Promise<void>): Promise<void> {
    try {
      await step();
    } catch (error) {
      await this.close();
      throw error;
    }
  }
}

function connectionOf({ mark, instance }: FoundHandler): string {
  const options = mark.group ? mark.group.optionsOf(instance.constructor) : statedOptions(mark);
  return isObject(options) && typeof options.connection === 'string'
    ? options.connection
    : DEFAULT_CONNECTION;
}

// An app that mixes the ESM and CommonJS builds has each of these modules twice. It still has one host, and only the
// first module of each kind starts and stops that.

function hostOf(modules: ModulesContainer): RabbitHost {
  return sharedByBuilds('host-of-app', () => new RabbitHost(modules), modules);
}

function isFirst(kind: string, module: object, modules: ModulesContainer): boolean {
  return sharedByBuilds(kind, () => module, modules) === module;
}

/** Static, so that all the `forRoot` calls of an app share one host. */
@Module({
  providers: [{ provide: RABBIT_HOST, inject: [ModulesContainer], useFactory: hostOf }],
  exports: [RABBIT_HOST],
})
export class RabbitHostModule {}

/** Nest starts modules by falling `distance`, and stops them in reverse. It has no public way to set that. */
function setDistance(modules: ModulesContainer, type: unknown, distance: number): void {
  for (const module of modules.values()) if (module.metatype === type) module.distance = distance;
}

/** First to start and last to stop, so that every hook of the app can publish. */
@Module({ imports: [RabbitHostModule] })
export class RabbitConnectionsModule implements OnModuleInit, OnApplicationShutdown {
  private readonly host: RabbitHost | undefined;

  constructor(@Inject(RABBIT_HOST) host: RabbitHost, @Inject(ModulesContainer) modules: ModulesContainer) {
    this.host = isFirst('connections-module', this, modules) ? host : undefined;
    setDistance(modules, RabbitConnectionsModule, Infinity);
  }

  onModuleInit(): Promise<void> | undefined {
    return this.host?.connect();
  }

  onApplicationShutdown(): Promise<void> | undefined {
    return this.host?.close();
  }
}

/** Last to start and first to stop, so that no handler runs without the providers that it uses. */
@Module({ imports: [RabbitHostModule] })
export class RabbitConsumersModule implements OnApplicationBootstrap, OnModuleDestroy {
  private readonly host: RabbitHost | undefined;

  constructor(@Inject(RABBIT_HOST) host: RabbitHost, @Inject(ModulesContainer) modules: ModulesContainer) {
    this.host = isFirst('consumers-module', this, modules) ? host : undefined;
    setDistance(modules, RabbitConsumersModule, -1);
  }

  onApplicationBootstrap(): Promise<void> | undefined {
    return this.host?.startConsuming();
  }

  onModuleDestroy(): Promise<void> | undefined {
    return this.host?.drain();
  }
}
