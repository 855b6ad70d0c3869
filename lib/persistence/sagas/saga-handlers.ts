import type { HandlerWrapper } from '../../consuming/handlers/handler-wrappers.js';
import type { PayloadType } from '../../consuming/handlers/handler.js';
import { readerFor } from '../../messages/contracts/payload-reader.js';
import { describeRoute, type MessageContext } from '../../messages/message.js';
import { forNewerInstance, Outcome } from '../../messages/outcome.js';
import type { HandlerGroup, HandlerGroupContext } from '../../nest/handler-decorators.js';
import { callMethod, ENHANCER_WRAPPERS, type MethodCall } from '../../nest/invoker.js';
import { isObject } from '../../primitives/option-parser.js';
import type { DiscoveredHandler } from '../../runtime/handler-plan.js';
import { type PersistenceExtension, sagasOf } from '../views.js';
import { type EventStep, keyOf, readSaga, type SagaDefinition, sagaOf } from './saga-definition.js';
import { type SagaDeps, sagaDepsToken } from './sagas.js';
import { StateCodec } from './state-codec.js';
import { isTimeoutMessage, StepRunner, type TimeoutMessage } from './step-runner.js';

/** An event for which this instance has no step may be in any format, so it is not decoded. */
const UNDECODED: PayloadType = { reader: readerFor(Buffer), format: { form: 'bytes' } };

/**
 * Turns a saga's class into inbox handlers that share one queue, and are ordered by the saga's key: one for each event,
 * and one for all its timeouts.
 */
export const sagaHandlers: HandlerGroup = {
  optionsOf: (type) => sagaOf(type)?.options,

  define(context) {
    const { type, host, problems } = context;
    const saga = readSaga(type, problems);
    const outbox = context.providerOf<SagaDeps>(sagaDepsToken(host.name));
    const { serviceName } = host.settings;
    const twin = sagasOf(host).find(({ name }) => name === saga?.name);
    if (!outbox)
      problems.push(
        `The saga ${type.name} needs RabbitOutboxModule, from 'nestjs-warren/outbox', on its connection`,
      );
    if (serviceName === undefined)
      problems.push(`The saga ${type.name} names its queue after the service; set the module's serviceName`);
    if (twin)
      problems.push(`The sagas ${twin.className} and ${type.name} are both named "${twin.name}"; rename one`);
    if (!saga || !outbox || serviceName === undefined || twin) return [];

    const queue = `${serviceName}.saga.${saga.name}`;
    const states = new StateCodec(saga, host.settings.redactPayload);
    const eventsOf = (isWanted: (step: EventStep) => boolean): string[] =>
      saga.steps.filter(isWanted).map(({ event }) => event.name);
    const listensTo = {
      running: eventsOf(({ isStart, whenRunning }) => !isStart || whenRunning === 'run'),
      completed: eventsOf(({ whenCompleted }) => whenCompleted === 'run' || whenCompleted === 'restart'),
    };
    host.extend<PersistenceExtension>({
      saga: {
        name: saga.name,
        className: type.name,
        queue,
        starts: eventsOf(({ isStart }) => isStart),
        steps: eventsOf(({ isStart }) => !isStart),
        timeouts: [...saga.timeouts.keys()],
      },
      prepare: async () =>
        void outbox.instance.registry.kinds.set(saga.name, {
          listensTo,
          readState: (row) => states.read(row),
        }),
    });

    const runner = new StepRunner(saga, states, queue, outbox.instance);
    const options = { ...saga.handlerOptions, inbox: saga.handlerOptions.inbox ?? true, queue };
    const steps = saga.steps.map((step) => {
      const bound = context.bind({
        ...step.mark,
        source: step.event,
        options: { ...options, orderBy: orderOf(step) },
      });
      const withState: HandlerWrapper<MethodCall> = (next) => (call) => {
        const [payload, , ...others] = call.args;
        return runner.onEvent(step, payload, call.ctx, (sagaContext) =>
          next({ ...call, args: [payload, sagaContext, ...others] }),
        );
      };
      return { ...bound, wrappers: { ...bound.wrappers, saga: withState } };
    });
    const handlers = [...steps, timeoutHandler(context, saga, runner, options)];
    for (const { label } of handlers) problems.push(...overrideProblems(label, host.settings.handlers));
    return handlers;
  },
};

/** An event without a usable key waits for no other, and its step parks it with the cause. */
function orderOf(step: EventStep): (payload: unknown, ctx: MessageContext) => string | undefined {
  return (payload, ctx) => {
    const key = keyOf(step, payload, ctx);
    return typeof key === 'string' ? key : undefined;
  };
}

/** A step needs the inbox's transaction, and its saga's events and timeouts must meet in one line. */
function overrideProblems(handler: string, overrides: ReadonlyMap<string, unknown>): string[] {
  const override = overrides.get(handler);
  if (!isObject(override)) return [];
  return ['inbox', 'queue', 'orderBy']
    .filter((option) => override[option] !== undefined)
    .map((option) => `handlers.${handler}.${option} cannot be configured, since the saga sets it`);
}

/** This handler has no binding, so it gets all that is sent straight to the queue, and any event for which this instance has no step. */
function timeoutHandler(
  { type, bind }: HandlerGroupContext,
  saga: SagaDefinition,
  runner: StepRunner,
  options: object,
): DiscoveredHandler {
  const methods = [...saga.timeouts].map(([timeout, mark]) => [timeout, bind(mark)] as const);
  const chooseMethod: HandlerWrapper = (next) => {
    const invokers = new Map(methods.map(([timeout, { wrappers }]) => [timeout, wrappers?.provider?.(next)]));
    return (call) => {
      const { payload, ctx } = call;
      if (ctx.exchange !== '')
        return forNewerInstance(`the saga "${saga.name}" has no step for ${describeRoute(ctx)}`);
      if (!isTimeoutMessage(payload))
        return Outcome.poison(`the saga "${saga.name}" takes only its own timeouts straight from its queue`);
      const invoke = invokers.get(payload.timeout);
      return invoke
        ? invoke(call)
        : forNewerInstance(`the saga "${saga.name}" has no method for the timeout "${payload.timeout}"`);
    };
  };
  const withState: HandlerWrapper<MethodCall> = (next) => (call) =>
    runner.onTimeout(call.payload as TimeoutMessage, call.ctx, (sagaContext) =>
      next({ ...call, args: [sagaContext, ...call.args.slice(1)] }),
    );
  const orderBy = (payload: unknown): string | undefined =>
    isTimeoutMessage(payload) ? payload.key : undefined;
  return {
    kind: 'consumer',
    label: `${type.name}.(timeouts)`,
    source: { ...options, inbox: true, contentType: 'application/json', orderBy },
    readerFor: (exchange) => (exchange === '' ? undefined : UNDECODED),
    sendsToOwnQueue: true,
    wrappers: { provider: chooseMethod, ...ENHANCER_WRAPPERS, saga: withState },
    invoke: callMethod,
  };
}
