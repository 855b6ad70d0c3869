import {
  type DynamicModule,
  type FactoryProvider,
  Module,
  type ModuleMetadata,
  type Provider,
  type Type,
} from '@nestjs/common';
import { ModulesContainer, NestFactory } from '@nestjs/core';
import { configError } from '../primitives/errors.js';
import type { Configurable } from '../primitives/option-parser.js';
import type { Environment } from '../runtime/assembly.js';
import type { Runtime } from '../runtime/runtime.js';
import { DEFAULT_CONNECTION, type RabbitModuleOptions } from '../runtime/settings.js';
import {
  RabbitConnectionsModule,
  RabbitConsumersModule,
  type RabbitFeatureOptions,
  type RabbitHost,
  RabbitHostModule,
} from './rabbit-host.js';
import { getRabbitToken, RABBIT_ENVIRONMENT, RABBIT_HOST, SERVICES, twinProviders } from './tokens.js';

type GivenOptions = Configurable<RabbitModuleOptions>;

export interface RabbitOptionsFactory {
  createRabbitOptions(): GivenOptions | Promise<GivenOptions>;
}

/** Give one of `useFactory`, `useClass` and `useExisting`. */
export interface AsyncOptions<Options, Factory> extends Pick<ModuleMetadata, 'imports'> {
  /** The connection's name. It stands here, since injection needs it before the factory has run. */
  connection?: string;
  useFactory?: (...injected: any[]) => Options | Promise<Options>;
  inject?: FactoryProvider['inject'];
  useClass?: Type<Factory>;
  useExisting?: Type<Factory>;
}

export type RabbitModuleAsyncOptions = AsyncOptions<GivenOptions, RabbitOptionsFactory>;

const OPTIONS = Symbol('RabbitModuleOptions');
/** Gives the `Runtime` inside one `forRoot`. The `warren` command and the test kit look for it. */
export const RUNTIME: symbol = Symbol.for('RabbitRuntime');
export const LIFECYCLE: Type[] = [RabbitHostModule, RabbitConnectionsModule, RabbitConsumersModule];

/**
 * Connects the app to RabbitMQ, finds its handlers, and provides `Publisher`, `RpcClient` and the other services.
 *
 * @example
 * \@Module({ imports: [RabbitModule.forRoot({ serviceName: 'shop', url: process.env.RABBITMQ_URL })] })
 * export class AppModule {}
 */
@Module({})
export class RabbitModule {
  /** Adds a connection, for the whole app. Boot fails with all the problems of the options and the handlers. */
  static forRoot(options: Configurable<RabbitModuleOptions>): DynamicModule {
    // The options stand behind a factory, since Nest may serialise a module's values to identify it.
    return root(options?.connection, [{ provide: OPTIONS, useFactory: () => options }], []);
  }

  /**
   * `forRoot` with options that other providers supply.
   *
   * @example
   * RabbitModule.forRootAsync({
   *   inject: [ConfigService],
   *   useFactory: (config: ConfigService) => ({ url: config.getOrThrow<string>('RABBITMQ_URL') }),
   * });
   */
  static forRootAsync(options: RabbitModuleAsyncOptions): DynamicModule {
    const providers = asyncOptionsProviders('RabbitModule', OPTIONS, options, (factory) =>
      factory.createRabbitOptions(),
    );
    const { connection, imports = [] } = options;
    return root(connection, providers, imports);
  }

  /** Declares a feature module's own exchanges, queues and bindings along with the rest. */
  static forFeature(options: RabbitFeatureOptions): DynamicModule {
    const provider = {
      provide: Symbol('RabbitFeature'),
      inject: [RABBIT_HOST],
      useFactory: (host: RabbitHost) => host.addFeature(options),
    };
    return { module: RabbitModule, imports: LIFECYCLE, providers: [provider] };
  }
}

function root(
  stated: string | undefined,
  options: Provider[],
  imports: NonNullable<ModuleMetadata['imports']>,
): DynamicModule {
  announceNest();
  const connection = typeof stated === 'string' ? stated : DEFAULT_CONNECTION;
  const runtime: Provider = {
    provide: RUNTIME,
    inject: [RABBIT_HOST, OPTIONS, { token: RABBIT_ENVIRONMENT, optional: true }],
    useFactory: (host: RabbitHost, given: unknown, environment?: Environment) =>
      host.addConnection(connection, given, environment),
  };
  const services = SERVICES.map(([type, member]) => ({
    provide: getRabbitToken(type, connection),
    inject: [RUNTIME],
    useFactory: (own: Runtime) => own[member],
  })).flatMap((service) => [service, ...twinProviders(service.provide)]);
  return {
    module: RabbitModule,
    global: true,
    imports: [...imports, ...LIFECYCLE],
    providers: [...options, runtime, ...services],
    exports: [RabbitHostModule, ...services.map(({ provide }) => provide)],
  };
}

/** The providers that put the options of a module's `forRootAsync` under `token`. `create` asks a factory class for them. */
export function asyncOptionsProviders<Factory>(
  moduleName: string,
  token: symbol,
  { inject = [], useFactory, useClass, useExisting }: AsyncOptions<unknown, Factory>,
  create: (factory: Factory) => unknown,
): Provider[] {
  if ([useFactory, useClass, useExisting].filter(Boolean).length !== 1)
    throw configError([`${moduleName}.forRootAsync needs one of useFactory, useClass and useExisting`]);
  const provider: Provider = useFactory
    ? { provide: token, inject, useFactory }
    : { provide: token, inject: [(useClass ?? useExisting) as Type], useFactory: create };
  return useClass ? [useClass, provider] : [provider];
}

export interface NestCore {
  readonly NestFactory: typeof NestFactory;
  readonly ModulesContainer: typeof ModulesContainer;
}

export const NEST_LISTENER: unique symbol = Symbol.for('nestjs-warren.nest-listener');

/**
 * Tells the `warren` command, if it is the one that loads the app, which copy of Nest the app uses. A bundle
 * has its own copy, which the command could not otherwise keep from starting the app.
 */
function announceNest(): void {
  const { [NEST_LISTENER]: listener } = globalThis as { [NEST_LISTENER]?: (nest: NestCore) => void };
  listener?.({ NestFactory, ModulesContainer });
}
