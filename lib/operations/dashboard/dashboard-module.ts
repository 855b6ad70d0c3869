import { hostname } from 'node:os';
import { posix } from 'node:path';
import {
  type DynamicModule,
  Inject,
  Logger,
  type MiddlewareConsumer,
  Module,
  Optional,
} from '@nestjs/common';
import { MODULE_PATH } from '@nestjs/common/constants.js';
import { ApplicationConfig, ModuleRef, ModulesContainer } from '@nestjs/core';
import { Consumers } from '../../consuming/consumers.js';
import type { RabbitHost } from '../../nest/rabbit-host.js';
import { getRabbitToken, RABBIT_HOST } from '../../nest/tokens.js';
import { configError } from '../../primitives/errors.js';
import { Log } from '../../primitives/logging/log.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { AlarmProbe } from '../status/alarm-probe.js';
import { AppStatus } from '../status/app-status.js';
import { apiController, DASHBOARD } from './api-controller.js';
import { DashboardApi } from './dashboard-api.js';
import {
  type DashboardSettings,
  type RabbitDashboardOptions,
  readDashboardOptions,
} from './dashboard-options.js';
import { servePage } from './page-middleware.js';

const NOTHING_TO_SHOW = 'RabbitDashboardModule has nothing to show; import RabbitModule.forRoot';
const UNGUARDED =
  "With guards: 'none', the dashboard is open to anyone who can reach the app. Global interceptors do not run for it, so if one of them checks access, move that check to a guard.";
const SETTINGS = Symbol('RabbitDashboardSettings');

/**
 * Serves a page that shows the app's own queues, consumers and parked messages, on Express or Fastify. The API under
 * `<path>/api` serves only the page, and may change in any release. The page cannot edit a body that is binary,
 * encrypted, stored elsewhere or over 256 KiB.
 *
 * @example
 * RabbitDashboardModule.forRoot({ path: 'warren', guards: [AdminGuard], readOnly: false })
 */
@Module({})
export class RabbitDashboardModule {
  private readonly settings: DashboardSettings;

  /** @internal */
  constructor(
    @Optional() @Inject(SETTINGS) settings: DashboardSettings | undefined,
    @Inject(ModulesContainer) private readonly modules: ModulesContainer,
    @Inject(ApplicationConfig) private readonly config: ApplicationConfig,
  ) {
    if (!settings) throw configError(['Import RabbitDashboardModule with forRoot({ guards })']);
    this.settings = settings;
  }

  /** Boot fails with `CONFIG` if an option is wrong, if `guards` is missing, or without `RabbitModule.forRoot`. */
  static forRoot(options: RabbitDashboardOptions): DynamicModule {
    const problems: string[] = [];
    const settings = readDashboardOptions(options, problems);
    const useFactory = (modules: ModuleRef, rabbit: RabbitHost | undefined): AppDashboard => {
      if (problems.length > 0) throw configError(problems);
      if (!rabbit) throw configError([NOTHING_TO_SHOW]);
      return new AppDashboard(rabbit, modules, settings.readOnly);
    };
    return {
      module: RabbitDashboardModule,
      imports: settings.imports,
      controllers: [apiController(settings)],
      providers: [
        { provide: SETTINGS, useValue: settings },
        { provide: DASHBOARD, useFactory, inject: [ModuleRef, { token: RABBIT_HOST, optional: true }] },
      ],
    };
  }

  /** @internal */
  configure(consumer: MiddlewareConsumer): void {
    // `RouterModule` prefixes a module's controllers, and not its middleware.
    const key = MODULE_PATH + this.modules.applicationId;
    const modulePath = (Reflect.getMetadata(key, RabbitDashboardModule) as string | undefined) ?? '';
    servePage(consumer, this.config, posix.join('/', modulePath, this.settings.path));
  }

  /** @internal */
  onApplicationBootstrap(): void {
    const { config, settings } = this;
    const guards = [...settings.guards, ...config.getGlobalGuards(), ...config.getGlobalRequestGuards()];
    const interceptors = [...config.getGlobalInterceptors(), ...config.getGlobalRequestInterceptors()];
    if (guards.length === 0 && interceptors.length > 0) new Logger('RabbitDashboard').warn(UNGUARDED);
  }
}

/** Connects the dashboard's API to every connection of a Nest app. */
class AppDashboard {
  private readonly hosts: ExtensionHost[] = [];
  private created: DashboardApi | undefined;

  constructor(
    rabbit: RabbitHost,
    private readonly modules: ModuleRef,
    private readonly readOnly: boolean,
  ) {
    rabbit.eachRuntime((host) => {
      this.hosts.push(host);
      host.extend({ stop: async () => this.created?.close() });
    });
  }

  /** The API is made for the first request, when all the app's connections and providers exist. */
  get api(): DashboardApi {
    if (this.created) return this.created;
    const [first] = this.hosts;
    if (!first) throw configError([NOTHING_TO_SHOW]);
    return (this.created = new DashboardApi({
      title: first.settings.serviceName ?? 'RabbitMQ',
      // Containers can share both a host's name and a process id.
      instance: `${hostname()}:${process.pid}:${first.clock.newId().slice(0, 4)}`,
      readOnly: this.readOnly,
      connections: this.hosts.map((host) => ({
        host,
        status: new AppStatus(host, undefined, new AlarmProbe(host)),
        consumers: this.modules.get<Consumers>(getRabbitToken(Consumers, host.name), { strict: false }),
      })),
      log: new Log(new Logger('RabbitDashboard'), first.log.redactor),
      clock: first.clock,
    }));
  }
}
