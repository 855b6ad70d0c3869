import {
  Inject,
  Module,
  type OnApplicationBootstrap,
  type OnApplicationShutdown,
  type OnModuleDestroy,
  type OnModuleInit,
} from '@nestjs/common';
import { ModulesContainer } from '@nestjs/core';
import { RabbitHost } from './rabbit-host.js';
import { RABBIT_HOST } from './tokens.js';

/** Static, so that all the `forRoot` calls of an app share one host. */
@Module({ providers: [{ provide: RABBIT_HOST, useClass: RabbitHost }], exports: [RABBIT_HOST] })
export class RabbitHostModule {}

/** Nest starts modules by falling `distance`, and stops them in reverse. It has no public way to set that. */
function setDistance(modules: ModulesContainer, type: unknown, distance: number): void {
  for (const module of modules.values()) if (module.metatype === type) module.distance = distance;
}

/** First to start and last to stop, so that every hook of the app can publish. */
@Module({ imports: [RabbitHostModule] })
export class RabbitConnectionsModule implements OnModuleInit, OnApplicationShutdown {
  constructor(
    @Inject(RABBIT_HOST) private readonly host: RabbitHost,
    @Inject(ModulesContainer) modules: ModulesContainer,
  ) {
    setDistance(modules, RabbitConnectionsModule, Infinity);
  }

  onModuleInit(): Promise<void> {
    return this.host.connect();
  }

  onApplicationShutdown(): Promise<void> {
    return this.host.close();
  }
}

/** Last to start and first to stop, so that no handler runs without the providers that it uses. */
@Module({ imports: [RabbitHostModule] })
export class RabbitConsumersModule implements OnApplicationBootstrap, OnModuleDestroy {
  constructor(
    @Inject(RABBIT_HOST) private readonly host: RabbitHost,
    @Inject(ModulesContainer) modules: ModulesContainer,
  ) {
    setDistance(modules, RabbitConsumersModule, -1);
  }

  onApplicationBootstrap(): Promise<void> {
    return this.host.startConsuming();
  }

  onModuleDestroy(): Promise<void> {
    return this.host.drain();
  }
}
