import { type DynamicModule, Global, Inject, Module, type OnApplicationShutdown } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { filter, lastValueFrom, take } from 'rxjs';
import { type RabbitHost, RabbitHostModule } from '../nest/rabbit-host.js';
import { LIFECYCLE, RUNTIME } from '../nest/rabbit-module.js';
import { getRabbitToken, RABBIT_ENVIRONMENT, RABBIT_HOST, SERVICES } from '../nest/tokens.js';
import { brand } from '../primitives/both-builds.js';
import { configError } from '../primitives/errors.js';
import { Publisher } from '../publishing/publisher.js';
import type { Environment } from '../runtime/assembly.js';
import type { Runtime } from '../runtime/runtime.js';
import { DEFAULT_CONNECTION } from '../runtime/settings.js';
import { TestBroker } from './test-broker.js';

brand(TestBroker, 'TestBroker');

const DEFAULT_RUNTIME = Symbol('RabbitDefaultRuntime');

/**
 * Import it beside an app's module, and every connection runs on an in-memory broker: `app.get(TestBroker)`.
 * Imported alone, it also provides `Publisher`, `RpcClient` and the other services, for a test of one service.
 *
 * @example
 * const app = await Test.createTestingModule({ imports: [RabbitTestingModule], providers: [Orders] }).compile();
 * await app.get(Orders).place('A-1');
 * expect(app.get(TestBroker).published(OrderPlaced)).toHaveLength(1);
 */
@Global()
@Module({
  imports: LIFECYCLE,
  providers: [
    // `forRoot` replaces this provider. With an optional dependency instead, Nest's `useMocker` would mock the broker.
    { provide: TestBroker, useFactory: () => new TestBroker() },
    {
      provide: RABBIT_ENVIRONMENT,
      inject: [TestBroker],
      useFactory: (broker: TestBroker) => broker.environment,
    },
    {
      provide: DEFAULT_RUNTIME,
      inject: [RABBIT_HOST, ModulesContainer, RABBIT_ENVIRONMENT],
      useFactory: defaultConnection,
    },
    ...SERVICES.map(([type, member]) => ({
      provide: type,
      inject: [DEFAULT_RUNTIME],
      useFactory: (runtime?: Runtime) => runtime?.[member] ?? missingService(type),
    })),
  ],
  exports: [TestBroker, RABBIT_ENVIRONMENT, RabbitHostModule, ...SERVICES.map(([type]) => type)],
})
export class RabbitTestingModule implements OnApplicationShutdown {
  private readonly detachments: (() => Promise<void>)[] = [];

  /** @internal */
  constructor(@Inject(TestBroker) broker: TestBroker, @Inject(RABBIT_HOST) host: unknown) {
    (host as RabbitHost).eachRuntime((runtime) => {
      const testConnection = broker.testConnection(runtime.name);
      testConnection.attach(runtime);
      // The in-memory broker has no policy that could limit a queue unseen.
      runtime.poison.policies = async () => ({ definition: {}, isCurrent: true });
      this.detachments.push(() => testConnection.detach(runtime));
    });
  }

  /** The same, on a broker of your own: one with options, one that is prepared first, or one that apps share. */
  static forRoot(broker: TestBroker): DynamicModule {
    if (!(broker instanceof TestBroker))
      throw configError(['RabbitTestingModule.forRoot takes a broker; give it new TestBroker(options)']);
    return { module: RabbitTestingModule, providers: [{ provide: TestBroker, useFactory: () => broker }] };
  }

  async onApplicationShutdown(): Promise<void> {
    await Promise.all(this.detachments.map((detach) => detach()));
  }
}

/**
 * Gives the app's default connection. A test of one service imports no `RabbitModule.forRoot`, so one is added for
 * it. An app that has only named connections gets none, as in production.
 */
function defaultConnection(
  host: RabbitHost,
  modules: ModulesContainer,
  environment: Environment,
): Runtime | Promise<Runtime> | undefined {
  const roots = [...modules.values()].filter(({ providers }) => providers.has(RUNTIME));
  if (roots.length === 0) return addConnection(host, environment);
  if (!roots.some(({ providers }) => providers.has(getRabbitToken(Publisher)))) return undefined;
  return new Promise((resolve) =>
    host.eachRuntime((runtime) => runtime.name === DEFAULT_CONNECTION && resolve(runtime)),
  );
}

/** Stands in for a service of a default connection that the app does not have. Each of its methods throws. */
function missingService(type: { readonly name: string; readonly prototype: object }): object {
  const fail = (): never => {
    throw configError([`${type.name} has no default connection; inject it with the name of a connection`]);
  };
  const methods = Object.getOwnPropertyNames(type.prototype).filter((name) => name !== 'constructor');
  return Object.fromEntries(methods.map((name) => [name, fail]));
}

/** The added connection opens at once, since a test of one service seldom calls `init()`. */
async function addConnection(host: RabbitHost, environment: Environment): Promise<Runtime> {
  const runtime = host.addConnection(
    DEFAULT_CONNECTION,
    { serviceName: 'test', startup: 'background' },
    environment,
  );
  runtime.extend({
    // In the background, boot would not wait for the handlers' queues, and a test delivers to them right after it.
    async start() {
      await runtime.connections[0].whenOpen(runtime.settings.connectTimeoutMs);
      await runtime.topology.restore();
    },
  });
  // The broker may be in a simulated outage, so this waits only for each connection's first try.
  const tries = runtime.monitor.notices$.pipe(
    filter(({ type }) => type === 'connected' || type === 'recovering'),
  );
  const tried = lastValueFrom(tries.pipe(take(runtime.connections.length)), { defaultValue: undefined });
  for (const connection of runtime.connections) connection.connect();
  await tried;
  return runtime;
}
