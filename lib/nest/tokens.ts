import { type ExistingProvider, Inject, type InjectionToken } from '@nestjs/common';
import { RabbitAdmin } from '../broker/topology/rabbit-admin.js';
import { Consumers } from '../consuming/consumers.js';
import { PoisonQueues } from '../poison/poison-queues.js';
import { sharedByBuilds } from '../primitives/both-builds.js';
import { Publisher } from '../publishing/publisher.js';
import { RpcClient } from '../rpc/client/rpc-client.js';
import { RabbitMonitor } from '../runtime/rabbit-monitor.js';
import { DEFAULT_CONNECTION } from '../runtime/settings.js';

// Nest finds a provider by the identity of its class, and the ESM and CommonJS builds each have a class of their own.

/** Weak, since a test runner may load the library again for each file. */
const classes = sharedByBuilds('injectable-classes', () => new Map<string, WeakRef<object>[]>());

/** Call it when the file that has these classes loads. */
export function registerInjectables(types: Readonly<Record<string, object>>): void {
  for (const [name, type] of Object.entries(types)) {
    const alive = (classes.get(name) ?? []).filter((known) => known.deref());
    classes.set(name, [...alive, new WeakRef(type)]);
  }
}

/** Providers that give `token`'s service to whoever asks for it by the other build's class. */
export function twinProviders(token: InjectionToken): ExistingProvider[] {
  const families = [...classes.values()].map((family) => family.flatMap((known) => known.deref() ?? []));
  const twins = families.find((family) => family.includes(token as object)) ?? [];
  return twins
    .filter((twin) => twin !== token)
    .map((twin) => ({ provide: twin as InjectionToken, useExisting: token }));
}

/** Gives the app's `RabbitHost`. */
export const RABBIT_HOST: symbol = Symbol.for('nestjs-warren:host');
/** When a global module provides an `Environment` under this token, every connection runs on it. */
export const RABBIT_ENVIRONMENT: symbol = Symbol.for('nestjs-warren:environment');

/** The injectable services of a connection, each with its member of `Runtime`. */
export const SERVICES = [
  [Publisher, 'publisher'],
  [RpcClient, 'rpc'],
  [Consumers, 'consumers'],
  [RabbitAdmin, 'admin'],
  [RabbitMonitor, 'monitor'],
  [PoisonQueues, 'poison'],
] as const;

type Injectable = (typeof SERVICES)[number][0];
type Injection = PropertyDecorator & ParameterDecorator;

registerInjectables({ Publisher, RpcClient, Consumers, RabbitAdmin, RabbitMonitor, PoisonQueues });

/** The injection token of `Publisher` or one of its like on a connection, for `app.get` and `overrideProvider`. */
export function getRabbitToken(
  type: Injectable,
  connection: string = DEFAULT_CONNECTION,
): Injectable | symbol {
  return connection === DEFAULT_CONNECTION ? type : Symbol.for(`nestjs-warren:${type.name}:${connection}`);
}

function injectorOf(type: Injectable): (connection?: string) => Injection {
  return (connection) => Inject(getRabbitToken(type, connection));
}

export const InjectPublisher: (connection?: string) => Injection = injectorOf(Publisher);
export const InjectRpcClient: (connection?: string) => Injection = injectorOf(RpcClient);
export const InjectConsumers: (connection?: string) => Injection = injectorOf(Consumers);
export const InjectRabbitAdmin: (connection?: string) => Injection = injectorOf(RabbitAdmin);
export const InjectRabbitMonitor: (connection?: string) => Injection = injectorOf(RabbitMonitor);
export const InjectPoisonQueues: (connection?: string) => Injection = injectorOf(PoisonQueues);
