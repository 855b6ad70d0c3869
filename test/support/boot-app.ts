import {
  type DynamicModule,
  Module,
  type INestApplicationContext,
  type ModuleMetadata,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { RabbitModule } from 'nestjs-warren';
import { onTestFinished } from 'vitest';
import { AmqplibTransport } from '../../lib/broker/amqplib/amqplib-transport.js';
import { RABBIT_ENVIRONMENT } from '../../lib/nest/tokens.js';
import { Clock } from '../../lib/primitives/clock.js';
import { testLogs, type CapturedLogs } from './logs.js';
import { testVhost } from './vhost.js';

export type TestApp = INestApplicationContext & { readonly logs: CapturedLogs };

type RootOptions = Parameters<typeof RabbitModule.forRoot>[0];

/** Boots a real Nest application context from this metadata alone, and closes it when the test ends. */
export async function bootModule(metadata: ModuleMetadata): Promise<TestApp> {
  @Module(metadata)
  class TestAppModule {}

  const logs = testLogs();
  const app = await NestFactory.createApplicationContext(TestAppModule, {
    logger: logs,
    abortOnError: false,
  });
  // Shutdown hooks would run again for an app that the test has closed itself.
  let closed = false;
  const close = () => {
    closed = true;
    return app.close();
  };
  onTestFinished(() => (closed ? undefined : close()));
  const additions: Record<PropertyKey, unknown> = { __proto__: null, logs, close };
  return new Proxy(app, { get: (target, key) => additions[key] ?? Reflect.get(target, key) }) as TestApp;
}

/** Import it beside `RabbitModule.forRoot`, and the app runs on this clock. The transport's waits for the broker stay real. */
export function clockModule(clock: Clock): DynamicModule {
  const environment = {
    provide: RABBIT_ENVIRONMENT,
    useValue: { transport: new AmqplibTransport(new Clock()), clock },
  };
  return { module: class ClockModule {}, global: true, providers: [environment], exports: [environment] };
}

/**
 * `bootModule` with `RabbitModule.forRoot(options)`. Unless the options say otherwise, it connects
 * to this test's vhost as the service `test`.
 */
export async function bootApp(
  setup: ModuleMetadata & { options?: Partial<RootOptions>; clock?: Clock } = {},
): Promise<TestApp> {
  const { options = {}, imports = [], clock, ...metadata } = setup;
  const address = 'url' in options || 'hosts' in options ? {} : { url: (await testVhost()).url };
  const root = RabbitModule.forRoot({ serviceName: 'test', ...address, ...options } as RootOptions);
  return bootModule({ ...metadata, imports: [root, ...(clock ? [clockModule(clock)] : []), ...imports] });
}
