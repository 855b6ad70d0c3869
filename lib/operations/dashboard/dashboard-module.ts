import type { IncomingMessage, ServerResponse } from 'node:http';
import {
  type DynamicModule,
  Inject,
  type MiddlewareConsumer,
  Module,
  Optional,
  RequestMethod,
} from '@nestjs/common';
import { ModuleRef } from '@nestjs/core';
import { configError } from '../../primitives/errors.js';
import type { RabbitHost } from '../../nest/rabbit-host.js';
import { RABBIT_HOST } from '../../nest/tokens.js';
import { AppDashboard } from './app-dashboard.js';
import { dashboardController } from './dashboard-controller.js';
import { type RabbitDashboardOptions, readDashboardOptions } from './dashboard-options.js';
import { isPageFile, sendPageFile } from './page/page-server.js';

const PATH = Symbol('RabbitDashboardPath');

/**
 * Serves a page that shows the app's own queues, consumers and parked messages, on Express or Fastify.
 *
 * @example
 * RabbitDashboardModule.forRoot({ path: 'warren', guards: [AdminGuard], readOnly: false })
 */
@Module({})
export class RabbitDashboardModule {
  private readonly path: string;

  /** @internal */
  constructor(@Optional() @Inject(PATH) path: string | undefined) {
    if (path === undefined) throw configError(['Import RabbitDashboardModule with forRoot({ guards })']);
    this.path = path;
  }

  /** Boot fails with `CONFIG` if an option is wrong, if `guards` is missing, or without `RabbitModule.forRoot`. */
  static forRoot(options: RabbitDashboardOptions): DynamicModule {
    const problems: string[] = [];
    const settings = readDashboardOptions(options, problems);
    const useFactory = (modules: ModuleRef, rabbit: RabbitHost | undefined): AppDashboard => {
      if (problems.length > 0) throw configError(problems);
      if (!rabbit)
        throw configError(['RabbitDashboardModule has nothing to show; import RabbitModule.forRoot']);
      return new AppDashboard(rabbit, modules, settings.readOnly);
    };
    return {
      module: RabbitDashboardModule,
      imports: settings.imports,
      controllers: [dashboardController(settings)],
      providers: [
        { provide: PATH, useValue: settings.path },
        { provide: AppDashboard, useFactory, inject: [ModuleRef, { token: RABBIT_HOST, optional: true }] },
      ],
    };
  }

  /**
   * Middleware serves the static files, since a global guard would refuse them before the page could ask for a token.
   * @internal
   */
  configure(consumer: MiddlewareConsumer): void {
    const folder = this.path.split('/').at(-1) ?? '';
    const serve = (
      request: IncomingMessage & { originalUrl?: string },
      response: ServerResponse,
      next: () => void,
    ): void => {
      const name = (request.originalUrl ?? request.url)?.split('?', 1)[0]?.split('/').at(-1) ?? '';
      if (name === folder) void sendPageFile(request, response, '', `${folder}/`);
      else if (isPageFile(name)) void sendPageFile(request, response, name);
      else next();
    };
    const paths = [this.path, `${this.path}/:file`];
    consumer.apply(serve).forRoutes(...paths.map((path) => ({ path, method: RequestMethod.GET })));
  }
}
