import type { Invoke } from '../consuming/handlers/handler.js';
import { describeRoute, type MessageContext } from '../message/message.js';
import { Outcome } from '../message/outcome.js';
import type { HandlerGroup, HandlerGroupContext } from '../nest/handler-metadata.js';
import { isObject } from '../options/option-parser.js';
import type { OutboxCore } from '../outbox/outbox-core.js';
import { outboxCoreToken } from '../outbox/outbox-module.js';
import type { DiscoveredHandler } from '../runtime/handler-plan.js';
import { readSaga, type SagaDefinition } from './saga-definition.js';
import { sagaOf } from './saga-metadata.js';
import { StepRunner, type TimeoutMessage } from './step-runner.js';

/** Turns a saga's class into inbox handlers that share one queue: one for each event, and one for all its timeouts. */
export const sagaHandlers: HandlerGroup = {
  optionsOf: (type) => sagaOf(type)?.options,

  define(context) {
    const { type, host, problems } = context;
    const saga = readSaga(type, problems);
    const outbox = context.providerOf<OutboxCore>(outboxCoreToken(host.name));
    const { serviceName } = host.settings;
    const twin = host.sagas.find(({ name }) => name === saga?.name);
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
    const eventsOf = (isStart: boolean): string[] =>
      saga.steps.filter((step) => step.isStart === isStart).map(({ event }) => event.name);
    const timeouts = [...saga.timeouts.keys()];
    host.extend({
      saga: {
        name: saga.name,
        className: type.name,
        queue,
        starts: eventsOf(true),
        steps: eventsOf(false),
        timeouts,
      },
    });

    const runner = new StepRunner(saga, queue, outbox.instance);
    const options = { ...saga.handlerOptions, inbox: saga.handlerOptions.inbox ?? true, queue };
    const steps = saga.steps.map((step) =>
      context.bind({ ...step.mark, source: step.event, options }, (method, [payload, , ...others], ctx) =>
        runner.onEvent(step, payload, ctx, (sagaContext) => method(payload, sagaContext, ...others)),
      ),
    );
    const handlers = [...steps, timeoutHandler(context, saga, runner, options)];
    for (const { label } of handlers) problems.push(...overrideProblems(label, host.settings.handlers));
    return handlers;
  },
};

/** Without the inbox a step would have no transaction, and on another queue the timeouts would not reach their handler. */
function overrideProblems(handler: string, overrides: ReadonlyMap<string, unknown>): string[] {
  const override = overrides.get(handler);
  if (!isObject(override)) return [];
  return ['inbox', 'queue']
    .filter((option) => override[option] !== undefined)
    .map((option) => `handlers.${handler}.${option} cannot be configured, since the saga sets it`);
}

/** It has no binding, so it gets all that is sent straight to the queue, and any event for which no step is left. */
function timeoutHandler(
  { type, bind }: HandlerGroupContext,
  saga: SagaDefinition,
  runner: StepRunner,
  options: object,
): DiscoveredHandler {
  const methods = [...saga.timeouts].map(([timeout, mark]) => {
    const bound = bind(mark, (method, [, ...others], ctx, payload) =>
      runner.onTimeout(payload as TimeoutMessage, ctx, (sagaContext) => method(sagaContext, ...others)),
    );
    return [timeout, bound] as const;
  });
  const dispatcher = (invokerOf: (method: DiscoveredHandler) => Invoke | undefined): Invoke => {
    const invokers = new Map(methods.map(([timeout, method]) => [timeout, invokerOf(method)]));
    return (payload: unknown, ctx: MessageContext, delivery) => {
      if (ctx.exchange !== '' || !isTimeoutMessage(payload))
        return Outcome.poison(`the saga "${saga.name}" has no step for ${describeRoute(ctx)}`);
      const invoke = invokers.get(payload.timeout);
      return invoke
        ? invoke(payload, ctx, delivery)
        : Outcome.poison(`the saga "${saga.name}" no longer has the timeout "${payload.timeout}"`);
    };
  };
  return {
    kind: 'consumer',
    label: `${type.name}.(timeouts)`,
    source: { ...options, inbox: true, contentType: 'application/json' },
    invoke: dispatcher(({ invoke }) => invoke),
    invokeWithin: (wrapper) => dispatcher(({ invokeWithin }) => invokeWithin?.(wrapper)),
  };
}

function isTimeoutMessage(payload: unknown): payload is TimeoutMessage {
  return (
    isObject(payload) &&
    [payload.timeout, payload.key, payload.token].every((field) => typeof field === 'string')
  );
}
