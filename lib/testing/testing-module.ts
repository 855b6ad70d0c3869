import { type DynamicModule, Global, Inject, Module, type OnApplicationShutdown } from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { brand } from '../primitives/brand.js';
import { configError } from '../primitives/errors.js';
import { RabbitHostModule } from '../nest/lifecycle-modules.js';
import type { RabbitHost } from '../nest/rabbit-host.js';
import { LIFECYCLE, SERVICES } from '../nest/rabbit-module.js';
import { RABBIT_ENVIRONMENT, RABBIT_HOST } from '../nest/tokens.js';
import type { ExtensionHost } from '../runtime/extension.js';
import { defaultConnection, missingService } from './default-connection.js';
import { TestBroker } from './test-broker.js';

brand(TestBroker, 'TestBroker');

const GIVEN = Symbol('TestBroker');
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
    {
      provide: TestBroker,
      inject: [{ token: GIVEN, optional: true }],
      useFactory: (given?: TestBroker) => given ?? new TestBroker(),
    },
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
      useFactory: (runtime?: ExtensionHost) => runtime?.[member] ?? missingService(type),
    })),
  ],
  exports: [TestBroker, RABBIT_ENVIRONMENT, RabbitHostModule, ...SERVICES.map(([type]) => type)],
})
export class RabbitTestingModule implements OnApplicationShutdown {
  private readonly departures: (() => Promise<void>)[] = [];

  /** @internal */
  constructor(@Inject(TestBroker) broker: TestBroker, @Inject(RABBIT_HOST) host: unknown) {
    (host as RabbitHost).eachRuntime((runtime) => {
      const testConnection = broker.testConnection(runtime.name);
      testConnection.join(runtime);
      // The in-memory broker has no policy that could limit a queue unseen.
      runtime.poison.policies = async () => ({ definition: {}, isCurrent: true });
      this.departures.push(() => testConnection.leave(runtime));
    });
  }

  /** The same, on a broker of your own: one with options, one that is prepared first, or one that apps share. */
  static forRoot(broker: TestBroker): DynamicModule {
    if (!(broker instanceof TestBroker))
      throw configError(['RabbitTestingModule.forRoot takes a broker; give it new TestBroker(options)']);
    return { module: RabbitTestingModule, providers: [{ provide: GIVEN, useFactory: () => broker }] };
  }

  async onApplicationShutdown(): Promise<void> {
    await Promise.all(this.departures.map((leave) => leave()));
  }
}
