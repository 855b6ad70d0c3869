import {
  type CanActivate,
  type ExecutionContext,
  type INestApplication,
  Module,
  type ModuleMetadata,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import { Consumers, RabbitModule } from 'nestjs-warren';
import { RabbitDashboardModule, type RabbitDashboardOptions } from 'nestjs-warren/dashboard';
import { onTestFinished } from 'vitest';
import { testLogs } from './logs.js';
import { park, UNLIMITED_QUORUM } from './parking.js';
import { rawClient } from './raw-client.js';
import { testVhost } from './vhost.js';

export const PLATFORMS = ['express', 'fastify'] as const;

/** Lets in the bearer token `letmein` and the cookie `session=ok`, as the user `ada`. */
export class TestGuard implements CanActivate {
  canActivate(context: ExecutionContext) {
    const request = context.switchToHttp().getRequest();
    request.user = { username: 'ada' };
    return request.headers.authorization === 'Bearer letmein' || request.headers.cookie === 'session=ok';
  }
}

interface Setup extends ModuleMetadata {
  platform?: (typeof PLATFORMS)[number];
  prefix?: string;
  dashboard?: Partial<RabbitDashboardOptions>;
  options?: object;
  /** The app consumes these, and records what it handles. Default `['jobs']`. */
  queues?: string[];
  prepare?: (app: INestApplication) => unknown;
}

/** Starts an HTTP app with the dashboard on loopback. Unless the setup says otherwise, it is unguarded and writable. */
export async function bootDashboard(setup: Setup = {}) {
  const {
    platform = 'express',
    prefix,
    dashboard,
    options,
    queues = ['jobs'],
    prepare,
    imports = [],
    ...metadata
  } = setup;
  const root = RabbitModule.forRoot({ serviceName: 'shop', url: (await testVhost()).url, ...options });
  const page = RabbitDashboardModule.forRoot({ guards: 'none', readOnly: false, ...dashboard });
  @Module({ ...metadata, imports: [root, page, ...imports] })
  class DashboardApp {}

  const logs = testLogs();
  const adapter =
    platform === 'express' ? new ExpressAdapter() : new FastifyAdapter({ forceCloseConnections: true });
  const app = await NestFactory.create(DashboardApp, adapter, {
    logger: logs,
    abortOnError: false,
    forceCloseConnections: true,
  });
  let closing: Promise<void> | undefined;
  const close = () => (closing ??= app.close());
  onTestFinished(close);
  if (prefix) app.setGlobalPrefix(prefix);
  await prepare?.(app);
  await app.listen(0, '127.0.0.1');

  const handled: any[] = [];
  await Promise.all(
    queues.map((queue) =>
      app.get(Consumers).subscribe({ queue, name: queue }, (payload) => void handled.push(payload)),
    ),
  );
  const url = [await app.getUrl(), prefix, dashboard?.path ?? 'warren'].filter(Boolean).join('/');
  return { app, url, logs, handled, close, api: apiClient(url) };
}

/** Calls the API as the page does. `last` is the reply's last line: the JSON value, or the event that ends a stream. */
export function apiClient(url: string, common: Record<string, string> = {}) {
  const start = (method: 'GET' | 'POST', name: string, input: any = {}, init: RequestInit = {}) =>
    fetch(`${url}/api/${name}${method === 'GET' ? `?${new URLSearchParams(input).toString()}` : ''}`, {
      ...init,
      method,
      headers: { 'x-warren-request': '1', ...common, ...(init.headers as object) },
      ...(method === 'POST' && { body: JSON.stringify(input) }),
    });
  const finish = async (started: Promise<Response>) => {
    const response = await started;
    const events: any[] = (await response.text())
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line));
    return { status: response.status, headers: response.headers, events, last: events.at(-1) };
  };
  return {
    start,
    /** The fingerprints of the parked messages, as the page has them after a read. */
    shown: async (queue: string): Promise<string[]> =>
      (await finish(start('GET', 'messages', { queue }))).last.result.fingerprints,
    get: (name: string, input?: object, headers?: Record<string, string>) =>
      finish(start('GET', name, input, { headers })),
    post: (name: string, input?: object, headers?: Record<string, string>) =>
      finish(start('POST', name, input, { headers })),
  };
}

/** Parks these ids in `jobs.poison`, and leaves `jobs` for the app to declare. */
export async function parkForApp(ids: string[]) {
  const raw = await rawClient();
  await raw.declareQueue('jobs.poison', { arguments: UNLIMITED_QUORUM });
  await park(raw, ids);
  return raw;
}
