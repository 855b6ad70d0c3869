import type { IncomingMessage, ServerResponse } from 'node:http';
import {
  All,
  type CanActivate,
  Controller,
  type ExecutionContext,
  Inject,
  Injectable,
  SetMetadata,
  type Type,
  UseGuards,
  VERSION_NEUTRAL,
} from '@nestjs/common';
import { ignore } from '../../primitives/errors.js';
import { isObject } from '../../primitives/option-parser.js';
import type { DashboardApi } from './dashboard-api.js';
import type { DashboardSettings } from './dashboard-options.js';

export const DASHBOARD: unique symbol = Symbol('RabbitDashboard');

/** Express adds these to Node's request. Fastify has them on an object of its own, with Node's as `raw`. */
interface PlatformRequest {
  readonly raw?: IncomingMessage;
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

/**
 * The last guard answers the request itself. Nest runs interceptors after the guards, and one of the app's could wrap,
 * cache or time out a reply. Any verdict would hand the request back to Nest, so this guard never gives one.
 */
@Injectable()
class AnsweringGuard implements CanActivate {
  constructor(@Inject(DASHBOARD) private readonly dashboard: { readonly api: DashboardApi }) {}

  canActivate(context: ExecutionContext): Promise<never> {
    const { api } = this.dashboard;
    const request = context.switchToHttp().getRequest<PlatformRequest>();
    const response = context.switchToHttp().getResponse<PlatformResponse>();
    response.hijack?.();
    void api.handle({
      name: request.params.name,
      request: request.raw ?? (request as unknown as IncomingMessage),
      response: response.raw ?? (response as ServerResponse),
      body: request.body,
      by: callerOf(request),
    });
    return new Promise(ignore);
  }
}

/** The path and the guards are decorator arguments, so each `forRoot` needs a class of its own. */
export function apiController({ path, guards }: DashboardSettings): Type<unknown> {
  @Controller({ path: `${path}/api`, version: VERSION_NEUTRAL })
  @UseGuards(...guards, AnsweringGuard)
  // This is what `@ApiExcludeController()` of @nestjs/swagger sets.
  @SetMetadata('swagger/apiExcludeController', [true])
  class RabbitDashboardController {
    /** Gives the guards a route. `AnsweringGuard` answers before the method would run. */
    @All(':name')
    answer(): void {}
  }
  return RabbitDashboardController;
}
