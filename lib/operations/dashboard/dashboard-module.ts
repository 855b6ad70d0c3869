import type { IncomingMessage, ServerResponse } from 'node:http';
import { hostname } from 'node:os';
import {
  All,
  type ArgumentsHost,
  type CanActivate,
  Catch,
  Controller,
  type DynamicModule,
  Inject,
  Logger,
  type MiddlewareConsumer,
  Module,
  type ModuleMetadata,
  Optional,
  Req,
  RequestMethod,
  Res,
  type Type,
  UseFilters,
  UseGuards,
  VERSION_NEUTRAL,
} from '@nestjs/common';
import { BaseExceptionFilter, ModuleRef } from '@nestjs/core';
import { EMPTY, EmptyError, type Observable } from 'rxjs';
import { Consumers } from '../../consuming/consumers.js';
import type { RabbitHost } from '../../nest/rabbit-host.js';
import { getRabbitToken, RABBIT_HOST } from '../../nest/tokens.js';
import { configError } from '../../primitives/errors.js';
import { Log } from '../../primitives/logging/log.js';
import { fields, flag, isObject, optionParser, satisfying } from '../../primitives/option-parser.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { AppStatus } from '../status/app-status.js';
import { DashboardApi } from './dashboard-api.js';
import { isPageFile, sendPageFile } from './http.js';

const NOTHING_TO_SHOW = 'RabbitDashboardModule has nothing to show; import RabbitModule.forRoot';
const PATH = Symbol('RabbitDashboardPath');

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
      if (!rabbit) throw configError([NOTHING_TO_SHOW]);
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

export interface RabbitDashboardOptions {
  /**
   * Where the page is served, after the app's global prefix.
   * @default 'warren'
   */
  path?: string;
  /**
   * Nest guards for every request to `<path>/api`. Reads are GET requests and writes are POST requests.
   * `'none'` shows the parked messages to anyone who can reach the app. Without this option, boot fails.
   */
  guards: readonly (Type<CanActivate> | CanActivate)[] | 'none';
  /** The modules that export what the guards inject. */
  imports?: ModuleMetadata['imports'];
  /**
   * `false` allows replay, edit, delete, pause and resume. It may be text from the environment, such as `'false'`.
   * @default true
   */
  readOnly?: boolean | string;
}

interface DashboardSettings {
  readonly path: string;
  readonly guards: readonly (Type<CanActivate> | CanActivate)[];
  readonly imports: NonNullable<ModuleMetadata['imports']>;
  readonly readOnly: boolean;
}

const GUARDS = "a list of Nest guards that is not empty, or 'none' to serve the dashboard to anyone";

const isGuard = (guard: unknown): boolean =>
  typeof guard === 'function' || (isObject(guard) && typeof guard.canActivate === 'function');

const optionsParser = fields<Partial<DashboardSettings>>({
  path: optionParser("a path of letters, digits, '-' and '_', such as 'warren' or 'admin/queues'", (value) =>
    typeof value === 'string' ? /^\/?([\w-]+(?:\/[\w-]+)*)\/?$/.exec(value)?.[1] : undefined,
  ),
  guards: optionParser(GUARDS, (value) => {
    if (value === 'none') return [];
    return Array.isArray(value) && value.length > 0 && value.every(isGuard) ? value : undefined;
  }),
  imports: satisfying('a list of modules', Array.isArray),
  readOnly: flag,
});

/** Adds each mistake to `problems`. The settings must not be used while there is one. */
function readDashboardOptions(options: unknown, problems: string[]): DashboardSettings {
  const where = 'RabbitDashboardModule.forRoot: ';
  const read = optionsParser(options ?? {}, where, problems);
  if (!isObject(options) || (options.guards ?? null) === null)
    problems.push(`${where}guards is missing; set it to ${GUARDS}`);
  return { path: 'warren', guards: [], imports: [], readOnly: true, ...read };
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
      instance: `${hostname()}, process ${process.pid}`,
      readOnly: this.readOnly,
      connections: this.hosts.map((host) => ({
        host,
        status: new AppStatus(host),
        consumers: this.modules.get<Consumers>(getRabbitToken(Consumers, host.name), { strict: false }),
      })),
      log: new Log(new Logger('RabbitDashboard'), first.log.redactor),
      clock: first.clock,
    }));
  }
}

/** Express adds these to Node's request. Fastify has them on an object of its own, with Node's as `raw`. */
interface PlatformRequest {
  readonly raw?: IncomingMessage;
  readonly method: string;
  readonly params: { readonly name: string };
  readonly body?: unknown;
  readonly ip?: string;
  readonly user?: unknown;
}

interface PlatformResponse {
  readonly raw?: ServerResponse;
  /** Tells Fastify that we write the reply. */
  hijack?(): unknown;
}

/** Names the caller by `request.user`, where Passport and most guards put it, and by address. */
function callerOf({ user, ip = 'an unknown address' }: PlatformRequest): string {
  const names = isObject(user) ? [user.username, user.email, user.name, user.sub, user.id] : [user];
  const name = names.find((value) => typeof value === 'string' || typeof value === 'number');
  return name === undefined ? ip : `${name} at ${ip}`;
}

const answeredRequests = new WeakSet<PlatformRequest>();

/** Nest raises `EmptyError` when a handler gives no value. The same error from a guard is still a failure. */
@Catch(EmptyError)
class NoValueFilter extends BaseExceptionFilter {
  override catch(error: EmptyError, host: ArgumentsHost): void {
    if (!answeredRequests.has(host.switchToHttp().getRequest())) super.catch(error, host);
  }
}

/** The path and the guards are decorator arguments, so each `forRoot` needs a class of its own. */
function dashboardController({ path, guards }: DashboardSettings): Type<unknown> {
  @Controller({ path: `${path}/api`, version: VERSION_NEUTRAL })
  @UseGuards(...guards)
  @UseFilters(NoValueFilter)
  class RabbitDashboardController {
    constructor(@Inject(AppDashboard) private readonly dashboard: AppDashboard) {}

    /**
     * The method returns at once and writes the reply itself, so a global interceptor can neither wrap the reply nor
     * time a long replay out. The reply starts a turn later, when interceptors have added their headers.
     *
     * A `GET` gives interceptors no value at all. One of them could wrap `undefined` and another cache that, and
     * the cache would then take the next request, which nothing would answer.
     */
    @All(':name')
    answer(
      @Req() request: PlatformRequest,
      @Res() response: PlatformResponse,
    ): Observable<never> | undefined {
      const { api } = this.dashboard;
      answeredRequests.add(request);
      response.hijack?.();
      api.settings.clock.soon(() => {
        void api.handle({
          name: request.params.name,
          request: request.raw ?? (request as unknown as IncomingMessage),
          response: response.raw ?? (response as ServerResponse),
          body: request.body,
          by: callerOf(request),
        });
      });
      return request.method === 'GET' ? EMPTY : undefined;
    }
  }
  return RabbitDashboardController;
}
