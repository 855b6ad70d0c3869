import {
  type DynamicModule,
  type FactoryProvider,
  Module,
  type ModuleMetadata,
  type Provider,
  type Type,
} from '@nestjs/common';
import type { RabbitHost } from '../../nest/rabbit-host.js';
import { asyncOptionsProviders } from '../../nest/rabbit-module.js';
import { getRabbitToken, RABBIT_HOST, registerInjectables, twinProviders } from '../../nest/tokens.js';
import { configError } from '../../primitives/errors.js';
import { RabbitMonitor } from '../../runtime/rabbit-monitor.js';
import { DEFAULT_CONNECTION } from '../../runtime/settings.js';
import { getOutboxToken, Outbox } from '../outbox/outbox.js';
import { getSagasToken, Sagas } from '../sagas/sagas.js';
import { sagaDepsToken } from '../sagas/step-runner.js';
import { outboxOf } from '../views.js';
import { OutboxCore } from './outbox-core.js';
import { type RabbitOutboxOptions, readOutboxSettings } from './outbox-options.js';

export interface RabbitOutboxOptionsFactory {
  createOutboxOptions(): RabbitOutboxOptions | Promise<RabbitOutboxOptions>;
}

/** Give one of `useFactory`, `useClass` and `useExisting`. */
export interface RabbitOutboxAsyncOptions extends Pick<ModuleMetadata, 'imports'> {
  /** The connection stands here, since injection needs it before the factory has run. */
  connection?: string;
  useFactory?: (...injected: any[]) => RabbitOutboxOptions | Promise<RabbitOutboxOptions>;
  inject?: FactoryProvider['inject'];
  useClass?: Type<RabbitOutboxOptionsFactory>;
  useExisting?: Type<RabbitOutboxOptionsFactory>;
}

const OPTIONS = Symbol('RabbitOutboxOptions');
const CORE = Symbol('OutboxCore');
registerInjectables({ Outbox, Sagas });

/**
 * Adds the outbox, the inbox and scheduled messages to one connection, for the whole app.
 *
 * @example
 * RabbitOutboxModule.forRootAsync({
 *   inject: [DataSource],
 *   useFactory: (source: DataSource) => ({ database: fromTypeOrm(source) }),
 * });
 */
@Module({})
export class RabbitOutboxModule {
  /** Boot fails when the options are wrong, or when the database cannot be reached or migrated. */
  static forRoot(options: RabbitOutboxOptions): DynamicModule {
    // Behind a factory, since Nest may serialise a module's values to identify it.
    return root(options?.connection, [{ provide: OPTIONS, useFactory: () => options }], []);
  }

  static forRootAsync(options: RabbitOutboxAsyncOptions): DynamicModule {
    const providers = asyncOptionsProviders('RabbitOutboxModule', OPTIONS, options, (factory) =>
      factory.createOutboxOptions(),
    );
    const { connection, imports = [] } = options;
    return root(connection, providers, imports);
  }
}

function root(
  stated: unknown,
  options: Provider[],
  imports: NonNullable<ModuleMetadata['imports']>,
): DynamicModule {
  const connection = typeof stated === 'string' ? stated : DEFAULT_CONNECTION;
  const core: FactoryProvider = {
    provide: CORE,
    inject: [
      OPTIONS,
      { token: RABBIT_HOST, optional: true },
      // Makes Nest create the connection first.
      { token: getRabbitToken(RabbitMonitor, connection), optional: true },
    ],
    useFactory: (given: unknown, app?: RabbitHost) => attach(given, app, connection),
  };
  const outbox: FactoryProvider = {
    provide: getOutboxToken(connection),
    inject: [CORE],
    useFactory: ({ writer, operations, transactions }: OutboxCore) =>
      new Outbox(writer, operations, transactions),
  };
  const sagas: FactoryProvider = {
    provide: getSagasToken(connection),
    inject: [CORE],
    useFactory: ({ sagaDeps }: OutboxCore) => new Sagas(sagaDeps.registry),
  };
  const sagaDeps: FactoryProvider = {
    provide: sagaDepsToken(connection),
    inject: [CORE],
    useFactory: (parts: OutboxCore) => parts.sagaDeps,
  };
  const services = [outbox, sagas].flatMap((service) => [service, ...twinProviders(service.provide)]);
  const providers = [...options, core, sagaDeps, ...services];
  return {
    module: RabbitOutboxModule,
    global: true,
    imports,
    providers,
    exports: [sagaDeps.provide, ...services.map(({ provide }) => provide)],
  };
}

function attach(given: unknown, app: RabbitHost | undefined, connection: string): OutboxCore {
  const host = app?.runtimes.get(connection);
  if (!host)
    throw configError([
      `RabbitOutboxModule: there is no connection "${connection}"; import its RabbitModule.forRoot`,
    ]);
  if (outboxOf(host))
    throw configError([`RabbitOutboxModule is imported twice for the connection "${connection}"`]);
  const core = new OutboxCore(host, readOutboxSettings(given, host));
  host.extend(core.extension());
  return core;
}
