import {
  Inject,
  Module,
  type OnApplicationBootstrap,
  type OnApplicationShutdown,
  type OnModuleDestroy,
  type OnModuleInit,
} from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { sharedByBuilds } from '../messages/both-builds.js';
import { RabbitHost } from './rabbit-host.js';
import { RABBIT_HOST } from './tokens.js';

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
