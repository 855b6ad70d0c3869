import { DeliveryContext } from '../consuming/channel/delivery-context.js';
import type { Invoke } from '../consuming/handlers/handler.js';
import type { MessageContext } from '../messages/message.js';
import type { DiscoveredHandler } from '../runtime/handler-plan.js';
import type { FoundHandler } from './discovery.js';
import { runBatch } from './enhanced-batch.js';
import { EnhancedCall } from './enhanced-call.js';
import type { EnhancerFinder, Enhancers } from './enhancers.js';
import { MessageExecutionContext } from './execution-context.js';
import type { MethodCall } from './handler-metadata.js';
import { isScoped, MessageScope, sourceOf } from './message-scope.js';
import { type MethodMetadata, readMethod } from './method-metadata.js';

type Target = Record<string | symbol, (...values: unknown[]) => unknown>;
type HandlerWrapper = Parameters<NonNullable<DiscoveredHandler['invokeWithin']>>[0];
type Contexts = MessageContext | MessageContext[];

interface Plan {
  readonly method: MethodMetadata;
  readonly enhancers: Enhancers | undefined;
}

export interface Binding {
  readonly finder: EnhancerFinder;
  readonly globalEnhancers: boolean;
  readonly problems: string[];
  readonly call?: MethodCall;
}

/** Builds the function through which the pipeline calls a decorated method. */
export function bindHandler(found: FoundHandler, binding: Binding): DiscoveredHandler {
  const { mark, label, wrapper } = found;
  const { kind, source, options, method: key } = mark;
  const instance = found.instance as Target;
  const invoker = new Invoker(found, binding);
  const { method, enhancers } = invoker.planFor(instance);
  const invoke: Invoke =
    enhancers || binding.call || isScoped(wrapper)
      ? (payload, ctx) => invoker.invoke(payload, ctx)
      : (payload, ctx) => instance[key]!(payload, ctx);
  const invokeWithin = (handlerWrapper: HandlerWrapper): Invoke => {
    const wrapped = new Invoker(found, binding, handlerWrapper);
    return (payload, ctx) => wrapped.invoke(payload, ctx);
  };
  return { kind, label, source, options, parameterType: method.payloadType, invoke, invokeWithin };
}

/** Calls a method that has enhancers, decorated parameters or a scope. */
class Invoker {
  /** The plans are kept by class, since a scoped factory may return a subclass with guards of its own. */
  private readonly plans = new WeakMap<object, Plan>();
  private readonly target: (scope: MessageScope) => Target | Promise<Target>;
  private readonly isDurable: boolean;

  constructor(
    private readonly found: FoundHandler,
    private readonly binding: Binding,
    private readonly handlerWrapper?: HandlerWrapper,
  ) {
    this.target = sourceOf(found.wrapper, found.module);
    this.isDurable = found.wrapper.isDependencyTreeDurable();
  }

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

  invoke(payload: unknown, ctx: Contexts): Promise<unknown> {
    const { method, enhancers } = this.planFor(this.found.instance);
    if (!Array.isArray(ctx) || !enhancers) return this.run(payload, ctx);
    return runBatch(payload as unknown[], ctx, {
      forOne: (one, own) => this.stages(method, enhancers, one, own, new MessageScope(own, this.isDurable)),
      run: (payloads, contexts, lists) => this.run(payloads, contexts, lists),
    });
  }

  /** With `admitted`, the guards and pipes have already run, and these are the arguments. */
  private async run(payload: unknown, ctx: Contexts, admitted?: unknown[]): Promise<unknown> {
    const scope = new MessageScope(ctx, this.isDurable);
    const target = await this.target(scope);
    const key = this.found.mark.method;
    if (typeof target?.[key] !== 'function') throw new Error(`its provider gave no ${this.found.label}`);
    const { method, enhancers } = this.planFor(target);
    const first = Array.isArray(ctx) ? ctx[0]! : ctx;
    const call = (values: unknown[]): unknown => {
      // The message may have timed out, and be on its next attempt, while a guard or a pipe was waiting.
      DeliveryContext.throwIfAborted(first);
      const { call: around } = this.binding;
      return around ? around(target[key]!.bind(target), values, first, payload) : target[key]!(...values);
    };
    const wrapped = (work: () => unknown): unknown =>
      this.handlerWrapper ? this.handlerWrapper(payload, first, work) : work();
    if (!enhancers) return wrapped(() => call([payload, ctx]));
    const stages = this.stages(method, enhancers, payload, ctx, scope);
    const inner = (): unknown => (admitted ? call(admitted) : stages.withArguments(call));
    return stages.guarded(
      () => stages.around(async () => wrapped(async () => inner())),
      admitted && enhancers.guards.length,
    );
  }

  private stages(
    { type, handler }: MethodMetadata,
    enhancers: Enhancers,
    payload: unknown,
    ctx: Contexts,
    scope: MessageScope,
  ): EnhancedCall {
    const context = new MessageExecutionContext([payload, ctx], type, handler);
    return new EnhancedCall(enhancers, context, scope, this.found.mark.kind === 'rpc');
  }
}
