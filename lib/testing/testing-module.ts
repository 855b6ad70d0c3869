import {
  type DynamicModule,
  Global,
  Inject,
  Module,
  type OnApplicationShutdown,
  Optional,
} from '@nestjs/common';
import { configError } from '../message/errors.js';
import type { RabbitHost } from '../nest/rabbit-host.js';
import { RABBIT_ENVIRONMENT, RABBIT_HOST } from '../nest/tokens.js';
import { TestBroker } from './test-broker.js';

const GIVEN = Symbol('TestBroker');

/** Import it beside an app's module, and every connection runs on an in-memory broker: `app.get(TestBroker)`. */
@Global()
@Module({
  providers: [
    {
      provide: TestBroker,
      inject: [{ token: GIVEN, optional: true }],
      useFactory: (given?: TestBroker) => given ?? new TestBroker(),
    },
    {
      provide: RABBIT_ENVIRONMENT,
      inject: [TestBroker],
      useFactory: ({ harness }: TestBroker) => harness.environment,
    },
  ],
  exports: [TestBroker, RABBIT_ENVIRONMENT],
})
export class RabbitTestingModule implements OnApplicationShutdown {
  private readonly departures: (() => Promise<void>)[] = [];

  /** @internal */
  constructor(@Inject(TestBroker) { harness }: TestBroker, @Optional() @Inject(RABBIT_HOST) host: unknown) {
    if (!host)
      throw configError(['RabbitTestingModule has no connection to replace; import RabbitModule.forRoot']);
    (host as RabbitHost).eachRuntime((runtime) => {
      const testConnection = harness.testConnection(runtime.name);
      testConnection.join(runtime);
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
