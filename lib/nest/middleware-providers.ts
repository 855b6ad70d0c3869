import type { ModulesContainer } from '@nestjs/core';
import type { RabbitMiddleware } from '../messages/envelope.js';
import type { MiddlewareClass } from '../messages/middleware-chain.js';
import { isMiddleware } from '../runtime/settings.js';
import { findProvider } from './discovery.js';
import { isScoped } from './message-scope.js';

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
