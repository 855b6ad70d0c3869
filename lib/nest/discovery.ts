import type { ModulesContainer } from '@nestjs/core';
import type { InstanceWrapper } from '@nestjs/core/injector/instance-wrapper.js';
import type { Module } from '@nestjs/core/injector/module.js';
import type { MiddlewareClass, RabbitMiddleware } from '../messages/middleware-chain.js';
import { isMiddleware } from '../runtime/settings.js';
import { isScoped } from './enhancers.js';
import { handlerClassNames, type HandlerMark, isClassMark, marksOf } from './handler-decorators.js';

/** A decorated method, and where it lives. */
export interface FoundHandler {
  readonly mark: HandlerMark;
  /** `Class.method`. */
  readonly label: string;
  readonly wrapper: InstanceWrapper;
  readonly module: Module;
  /** The singleton, or for a scoped provider only something with its prototype. */
  readonly instance: Record<string | symbol, unknown>;
}

/** Finds the decorated methods of all providers and controllers. It starts nothing. */
export function discoverHandlers(modules: ModulesContainer, problems: string[]): FoundHandler[] {
  const provided = [...modules.values()]
    .flatMap((module) =>
      [...module.providers.values(), ...module.controllers.values()].map((wrapper) => ({ wrapper, module })),
    )
    .filter(({ wrapper }) => !wrapper.isAlias)
    // A factory may hand out a class provider's instance, whose enhancers are in that provider's module.
    .sort((a, b) => Number(a.wrapper.isNotMetatype) - Number(b.wrapper.isNotMetatype));
  const owners = new Map<unknown, { module: Module; instance: object }>();
  const found: FoundHandler[] = [];
  for (const { wrapper, module } of provided) {
    const instance = instanceOf(wrapper);
    const marks = instance ? marksOf(instance) : [];
    if (!instance || marks.length === 0) continue;
    const { constructor: type } = instance;
    const owner = owners.get(type);
    if (owner && owner.instance !== instance) {
      const isController = [owner.module, module].some(({ controllers }) => controllers.has(type));
      const remedy = isController
        ? "a controller's handlers are found too, so remove it from providers"
        : 'provide it once and export it, or alias it with useExisting';
      problems.push(
        `${type.name} has handlers and is provided twice, in ${owner.module.name} and in ${module.name}; ${remedy}`,
      );
    }
    if (owner) continue;
    owners.set(type, { module, instance });
    for (const mark of marks) {
      const label = isClassMark(mark) ? type.name : `${type.name}.${String(mark.method)}`;
      if (!mark.isStatic && typeof instance[mark.method] === 'function')
        found.push({ mark, label, wrapper, module, instance });
      else problems.push(`${label}: a handler must be a method of the instance, and not static`);
    }
  }
  problems.push(...provided.flatMap(({ wrapper, module }) => hiddenHandlers(wrapper, module, found)));
  return found;
}

/** Finds a provider in any module of the app. */
export function findProvider(
  modules: ModulesContainer,
  token: symbol | Function,
): InstanceWrapper | undefined {
  return [...modules.values()].flatMap(({ providers }) => providers.get(token) ?? [])[0];
}

/** A scoped factory has made nothing yet, so only its token can tell its class. */
function instanceOf(wrapper: InstanceWrapper): FoundHandler['instance'] | undefined {
  const { token, isFactory, metatype } = wrapper;
  const type = isFactory ? token : metatype;
  const prototype = typeof type === 'function' ? (type.prototype as object | undefined) : undefined;
  const instance: unknown = isScoped(wrapper) ? prototype && Object.create(prototype) : wrapper.instance;
  return typeof instance === 'object' && instance !== null
    ? (instance as FoundHandler['instance'])
    : undefined;
}

/**
 * Running a scoped factory at boot, with no request, could do anything. Its source shows what it constructs,
 * which is enough to stop a boot whose handlers would never run.
 */
function hiddenHandlers(wrapper: InstanceWrapper, module: Module, found: readonly FoundHandler[]): string[] {
  if (!wrapper.isFactory || !isScoped(wrapper)) return [];
  const constructed = String(wrapper.metatype).matchAll(/\bnew\s+(?:[\w$]+\.)*([\w$]+)/g);
  return [...constructed].flatMap(([, name = '']) => {
    if (!handlerClassNames().has(name)) return [];
    if (found.some(({ instance }) => instance.constructor.name === name)) return [];
    const factory = `the scoped factory ${String(wrapper.name)} of ${module.name}`;
    return [`${name}: its handlers cannot be found behind ${factory}; use provide: ${name}`];
  });
}

/** Finds the singleton of a class in the `middleware` option. Without one, it adds the reason to `problems`. */
export function middlewareInstance(
  modules: ModulesContainer,
  type: MiddlewareClass,
  problems: string[],
): RabbitMiddleware | undefined {
  const problem = (text: string): undefined => void problems.push(`middleware ${type.name} ${text}`);
  const wrapper = findProvider(modules, type);
  if (!wrapper) return problem("is not a provider; add it to a module's providers, or pass an object");
  if (isScoped(wrapper))
    return problem('is request-scoped or transient, or injects a provider that is; make it a singleton');
  if (!isMiddleware(wrapper.instance)) return problem('has no outgoing, incoming or around method');
  return wrapper.instance;
}
