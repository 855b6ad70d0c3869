import type { HandlerWrapper } from '../../../../lib/consuming/handlers/handler-wrappers.js';
import type { HandlerGroup, HandlerMark } from '../../../../lib/nest/handler-decorators.js';
import { callMethod, ENHANCER_WRAPPERS } from '../../../../lib/nest/invoker.js';
import { sagaHandlers } from '../../../../lib/persistence/sagas/saga-handlers.js';
import type { DiscoveredHandler } from '../../../../lib/runtime/handler-plan.js';
import type { Service } from '../service.js';

/** Applies a method's decorator by hand, since its arguments are drawn anew for each run. */
export function decorate(
  type: Function,
  method: string,
  decorator: (target: object, key: string, descriptor: PropertyDescriptor) => void,
): void {
  const prototype = type.prototype as object;
  decorator(prototype, method, Object.getOwnPropertyDescriptor(prototype, method)!);
}

/** The handlers that Nest's discovery would make of a `@Saga` singleton without enhancers. */
export function handlersOfSaga(service: Service, target: object): DiscoveredHandler[] {
  return handlersOfGroup(service, target, sagaHandlers, service.sagaDeps);
}

/** `deps` is the provider that the group asks for. */
export function handlersOfGroup(
  { instance: { runtime } }: Service,
  target: object,
  group: HandlerGroup,
  deps: unknown,
): DiscoveredHandler[] {
  const type = target.constructor;
  const bind = ({ kind, source, options, method: key }: HandlerMark): DiscoveredHandler => {
    const provider: HandlerWrapper<any> = (next) => async (call) =>
      next({ ...call, target, key, args: [call.payload, call.ctx] });
    const label = `${type.name}.${String(key)}`;
    return { kind, label, source, options, wrappers: { provider, ...ENHANCER_WRAPPERS }, invoke: callMethod };
  };
  const providerOf = <T>(): { instance: T } => ({ instance: deps as T });
  return group.define({ type, host: runtime, problems: runtime.problems, bind, providerOf });
}
