import { DeliveryContext } from '../consuming/channel/delivery-context.js';
import type {
  HandlerCall,
  HandlerWrapper,
  HandlerWrappers,
  Invoke,
} from '../consuming/handlers/handler-wrappers.js';
import { eachSettled, FailedItem, isValues, lastOf, resultsFor } from '../consuming/handlers/values.js';
import type { MessageContext } from '../messages/message.js';
import type { DiscoveredHandler } from '../runtime/handler-plan.js';
import type { FoundHandler } from './discovery.js';
import { EnhancedCall } from './enhanced-call.js';
import {
  type EnhancerFinder,
  type Enhancers,
  isScoped,
  MessageScope,
  type MethodMetadata,
  readMethod,
  sourceOf,
} from './enhancers.js';
import { MessageExecutionContext } from './execution-context.js';

type Target = Record<string | symbol, (...args: unknown[]) => unknown>;

export interface Binding {
  readonly finder: EnhancerFinder;
  readonly globalEnhancers: boolean;
  readonly problems: string[];
}

/** A call as the wrappers inside `provider` see it. */
export interface MethodCall extends HandlerCall {
  readonly target: Target;
  readonly key: string | symbol;
  /** Missing when the method has no enhancers and no decorated parameters. */
  readonly enhanced: EnhancedCall | undefined;
  /** Whether `batchAdmission` has already run the guards and the pipes. */
  readonly isAdmitted: boolean;
  /** The method's arguments, which are final inside `pipes`. */
  readonly args: readonly unknown[];
}

interface AdmittedCall extends HandlerCall {
  readonly admittedArgs?: readonly unknown[];
}

/** Makes a handler of a decorated method. A singleton's method without enhancers gets no wrapper. */
export function bindHandler(found: FoundHandler, binding: Binding): DiscoveredHandler {
  const { mark, label, wrapper } = found;
  const { kind, source, options, method: key } = mark;
  const instance = found.instance as Target;
  const bound = new BoundMethod(found, binding);
  const { method, enhancers } = bound.planFor(instance);
  const definition = { kind, label, source, options, parameterType: method.payloadType };
  // A group, such as a saga, adds a wrapper that changes the arguments.
  if (!enhancers && !isScoped(wrapper) && !mark.group)
    return { ...definition, invoke: ({ payload, ctx }) => instance[key]!(payload, ctx) };
  const { batchAdmission, provider } = bound;
  const wrappers = { batchAdmission: enhancers && batchAdmission, provider, ...ENHANCER_WRAPPERS };
  return { ...definition, wrappers, invoke: callMethod };
}

/** These wrappers find all that they need in the call, so they fit any method. */
export const ENHANCER_WRAPPERS: HandlerWrappers = { guards, interceptors, pipes };

export function callMethod(call: HandlerCall): unknown {
  const { target, key, args } = call as MethodCall;
  return target[key]!(...args);
}

function guards(next: Invoke<MethodCall>): Invoke<MethodCall> {
  return (call) => {
    const { enhanced, isAdmitted } = call;
    // A batch whose messages have passed the guards still needs the filters.
    return enhanced ? enhanced.guarded(() => next(call), isAdmitted ? Infinity : 0) : next(call);
  };
}

function interceptors(next: Invoke<MethodCall>): Invoke<MethodCall> {
  return (call) => (call.enhanced ? call.enhanced.intercepted(async () => next(call)) : next(call));
}

function pipes(next: Invoke<MethodCall>): Invoke<MethodCall> {
  const proceed = (call: MethodCall): unknown => {
    // The message may have timed out, and be on its next attempt, while a guard or a pipe was waiting.
    DeliveryContext.throwIfAborted(Array.isArray(call.ctx) ? call.ctx[0] : call.ctx);
    return next(call);
  };
  return (call) => {
    const { enhanced } = call;
    if (!enhanced) return proceed(call);
    if (call.isAdmitted) return proceed({ ...call, args: enhanced.withShared(call.args) });
    return enhanced.withArguments((args) => proceed({ ...call, args }));
  };
}

interface Plan {
  readonly method: MethodMetadata;
  readonly enhancers: Enhancers | undefined;
}

/** The two wrappers that belong to one decorated method. */
class BoundMethod {
  /** The plans are kept by class, since a scoped factory may return a subclass with guards of its own. */
  private readonly plans = new WeakMap<object, Plan>();
  private readonly isDurable: boolean;

  constructor(
    private readonly found: FoundHandler,
    private readonly binding: Binding,
  ) {
    this.isDurable = found.wrapper.isDependencyTreeDurable();
  }

  readonly batchAdmission: HandlerWrapper<HandlerCall, AdmittedCall> = (next) => (call) =>
    Array.isArray(call.ctx) ? this.runBatch(call, next) : next(call);

  readonly provider: HandlerWrapper<AdmittedCall, MethodCall> = (next) => {
    const { wrapper, module, label, mark } = this.found;
    const instanceIn = sourceOf<Target>(wrapper, module);
    const key = mark.method;
    return async ({ payload, ctx, delivery, admittedArgs }) => {
      const scope = new MessageScope(ctx, this.isDurable);
      const target = await instanceIn(scope);
      if (typeof target?.[key] !== 'function') throw new Error(`its provider gave no ${label}`);
      const enhanced = this.enhance(target, payload, ctx, scope);
      const isAdmitted = enhanced !== undefined && admittedArgs !== undefined;
      const args = isAdmitted ? admittedArgs : [payload, ctx];
      return next({ payload, ctx, delivery, target, key, enhanced, isAdmitted, args });
    };
  };

  planFor(instance: object): Plan {
    let plan = this.plans.get(instance.constructor);
    if (plan) return plan;
    const { mark, label, module } = this.found;
    const { finder, globalEnhancers, problems } = this.binding;
    const method = readMethod(instance, mark, (text) => problems.push(`${label}: ${text}`));
    plan = { method, enhancers: finder.find(method, module, label, globalEnhancers) };
    this.plans.set(instance.constructor, plan);
    return plan;
  }

  private enhance(
    instance: object,
    payload: unknown,
    ctx: MessageContext | MessageContext[],
    scope: MessageScope,
  ): EnhancedCall | undefined {
    const { method, enhancers } = this.planFor(instance);
    if (!enhancers) return undefined;
    const context = new MessageExecutionContext([payload, ctx], method.type, method.handler);
    return new EnhancedCall(enhancers, context, scope, this.found.mark.kind === 'rpc');
  }

  /**
   * Guards and pipes judge each message alone, so that one bad message does not take its batch along.
   * The handler gets the rest, with a list for each of its parameters. Gives one result for each message.
   */
  private async runBatch(batch: HandlerCall, next: Invoke<AdmittedCall>): Promise<unknown[]> {
    const payloads = batch.payload as unknown[];
    const contexts = batch.ctx as MessageContext[];
    const results = Array.from<unknown>({ length: contexts.length });
    const admissions = contexts.map(async (ctx, at) => {
      const scope = new MessageScope(ctx, this.isDurable);
      const call = this.enhance(this.found.instance, payloads[at], ctx, scope)!;
      let args: unknown[] | undefined;
      results[at] = await call
        .guarded(() => call.withArguments((given) => void (args = given), true))
        .catch((failure: unknown) => new FailedItem(failure));
      return args ? [{ at, ctx, args }] : [];
    });
    const admitted = (await Promise.all(admissions)).flat();
    const [first] = admitted;
    if (!first) return results;

    let own: readonly unknown[];
    try {
      const result = await next({
        payload: admitted.map(({ at }) => payloads[at]),
        ctx: admitted.map(({ ctx }) => ctx),
        delivery: batch.delivery,
        admittedArgs: first.args.map((_, index) => admitted.map(({ args }) => args[index])),
      });
      const last = isValues(result)
        ? await lastOf(result, first.ctx.signal, batch.delivery.consumerChannel.clock)
        : result;
      own = resultsFor(await (eachSettled(last) ?? last), admitted.length);
    } catch (error) {
      own = admitted.map(() => new FailedItem(error));
    }
    admitted.forEach(({ at }, place) => (results[at] = own[place]));
    return results;
  }
}
