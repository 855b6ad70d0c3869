import { buildConsumer, type HandlerConfig, handlerName } from '../consuming/handlers/handler-builder.js';
import type { Handler, HandlerDefinition } from '../consuming/handlers/handler.js';
import { planQueues, type QueuePlan } from '../consuming/handlers/queue-plan.js';
import { EventHandlers } from '../consuming/handlers/event-handler.js';
import { buildRpcHandlers } from '../rpc/server/rpc-handler.js';
import type { RpcServerDeps } from '../rpc/server/replier.js';
import type { Declaration } from '../broker/topology/declaration.js';

export interface DiscoveredHandler extends HandlerDefinition {
  readonly kind: Handler['kind'];
}

/** Checks all the handlers of one connection, and groups them by queue. It touches no broker. */
export function planHandlers(
  definitions: readonly DiscoveredHandler[],
  extra: readonly Declaration[],
  config: HandlerConfig,
  rpcDeps: RpcServerDeps,
  problems: string[],
): QueuePlan[] {
  const labels = new Map<string, string>();
  for (const definition of definitions) {
    const name = handlerName(definition);
    const other = labels.get(name) ?? definition.label;
    if (other !== definition.label)
      problems.push(`${other} and ${definition.label} are both named "${name}"; rename one`);
    labels.set(name, other);
  }
  for (const name of [...config.overrides.keys()].filter((key) => !labels.has(key))) {
    problems.push(
      `handlers.${name} matches no handler; their names are: ${[...labels.keys()].join(', ') || 'none'}`,
    );
  }
  const events = new EventHandlers(config, problems);
  const handlers = definitions.flatMap((definition) => {
    if (definition.kind === 'event') return events.build(definition) ?? [];
    if (definition.kind === 'rpc') return buildRpcHandlers(definition, config, rpcDeps, problems);
    return buildConsumer(definition, config, problems) ?? [];
  });
  return planQueues(handlers, extra, problems);
}

/** A handler's line in the boot log. */
export function describeHandler(handler: Handler, plan: QueuePlan, queue: string): string {
  const { kind, name, bindings, reader, pattern, settings } = handler;
  const verb = { consumer: 'consumes', event: 'handles events from', rpc: 'answers calls on' }[kind];
  const sources = bindings.map(
    ({ exchange, routingKeys = [] }) =>
      `${exchange}${routingKeys.length > 0 ? `: ${routingKeys.join(', ')}` : ''}`,
  );
  const facts = [
    ...(sources.length > 0 ? [`bound to ${sources.join('; ')}`] : []),
    ...(pattern === undefined ? [] : [`pattern ${pattern}`]),
    `concurrency ${plan.concurrency}`,
    ...(settings.batch ? [`batches of ${settings.batch.size}`] : []),
    reader.description,
    ...(plan.options.autoStart === false ? ['not started'] : []),
  ];
  return `${name} ${verb} queue "${queue}" (${facts.join(', ')})`;
}
