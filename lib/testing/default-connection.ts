import type { ModulesContainer } from '@nestjs/core';
import { filter, lastValueFrom, take } from 'rxjs';
import { configError } from '../primitives/errors.js';
import type { RabbitHost } from '../nest/rabbit-host.js';
import { getRabbitToken } from '../nest/tokens.js';
import { RUNTIME } from '../nest/rabbit-module.js';
import { Publisher } from '../publishing/publisher.js';
import type { Environment } from '../runtime/assembly.js';
import type { ExtensionHost } from '../runtime/extension.js';
import { DEFAULT_CONNECTION } from '../runtime/settings.js';

/**
 * Gives the app's default connection. A test of one service imports no `RabbitModule.forRoot`, so one is added for
 * it. An app that has only named connections gets none, as in production.
 */
export function defaultConnection(
  host: RabbitHost,
  modules: ModulesContainer,
  environment: Environment,
): ExtensionHost | Promise<ExtensionHost> | undefined {
  const roots = [...modules.values()].filter(({ providers }) => providers.has(RUNTIME));
  if (roots.length === 0) return addConnection(host, environment);
  if (!roots.some(({ providers }) => providers.has(getRabbitToken(Publisher)))) return undefined;
  return new Promise((resolve) =>
    host.eachRuntime((runtime) => runtime.name === DEFAULT_CONNECTION && resolve(runtime)),
  );
}

/** Stands in for a service of a default connection that the app does not have. Each of its methods throws. */
export function missingService(type: { readonly name: string; readonly prototype: object }): object {
  const fail = (): never => {
    throw configError([`${type.name} has no default connection; inject it with the name of a connection`]);
  };
  const methods = Object.getOwnPropertyNames(type.prototype).filter((name) => name !== 'constructor');
  return Object.fromEntries(methods.map((name) => [name, fail]));
}

/** It connects at once, since a test of one service seldom calls `init()`. */
async function addConnection(host: RabbitHost, environment: Environment): Promise<ExtensionHost> {
  const runtime = host.addConnection(
    DEFAULT_CONNECTION,
    { serviceName: 'test', startup: 'background' },
    environment,
  );
  runtime.extend({
    // In the background, boot would not wait for the handlers' queues, and a test delivers to them right after it.
    async start() {
      await runtime.broker.connection.whenOpen(runtime.settings.connectTimeoutMs);
      await runtime.declareTopology();
    },
  });
  // The broker may be in a simulated outage, so this waits only for each connection's first try.
  const tries = runtime.monitor.notices$.pipe(
    filter(({ type }) => type === 'connected' || type === 'recovering'),
  );
  const tried = lastValueFrom(tries.pipe(take(runtime.connections.length)), { defaultValue: undefined });
  for (const connection of runtime.connections) connection.connect();
  await tried;
  return runtime;
}
