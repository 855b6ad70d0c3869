import type { IncomingMessage, ServerResponse } from 'node:http';
import {
  All,
  type ArgumentsHost,
  Catch,
  Controller,
  Inject,
  Req,
  Res,
  type Type,
  UseFilters,
  UseGuards,
  VERSION_NEUTRAL,
} from '@nestjs/common';
import { BaseExceptionFilter } from '@nestjs/core';
import { EMPTY, EmptyError, type Observable } from 'rxjs';
import { isObject } from '../../messages/options/option-parser.js';
import { AppDashboard } from './app-dashboard.js';
import type { DashboardSettings } from './dashboard-options.js';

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
export function dashboardController({ path, guards }: DashboardSettings): Type<unknown> {
  @Controller({ path: `${path}/api`, version: VERSION_NEUTRAL })
  @UseGuards(...guards)
  @UseFilters(NoValueFilter)
  class RabbitDashboardController {
    constructor(@Inject(AppDashboard) private readonly dashboard: AppDashboard) {}

    /**
     * It returns at once and writes the reply itself, so a global interceptor can neither wrap the reply nor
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
      answeredRequests.add(request);
      response.hijack?.();
      setImmediate(() => {
        void this.dashboard.api.handle({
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
