import { temporaryQueue } from '../../broker/topology/declaration.js';
import type { Handler, HandlerSettings, ResultPolicy } from '../../consuming/handlers/handler.js';
import { DEFAULT_CONCURRENCY } from '../../consuming/handlers/queue-plan.js';
import { Semaphore } from '../../primitives/async.js';
import type { Clock } from '../../primitives/clock.js';
import { broadcastExchange } from '../wire/control.js';

/** Requests expire only at a queue's head, so a frozen or paused instance's queue also drops its oldest beyond this many. */
const MAX_WAITING = 10_000;

/** Says why a handler with these settings cannot have `broadcast`. */
export function broadcastClashes(
  settings: HandlerSettings & { bindings?: unknown; dialect?: unknown },
): string[] {
  const reasons = {
    bindings: "a gather reaches it by its queue's name, and through a binding only one instance would answer",
    dialect: 'the replies of @nestjs/microservices cannot be gathered',
  } as const;
  return Object.entries(reasons)
    .filter(([option]) => settings[option as keyof typeof reasons])
    .map(([option, reason]) => `broadcast and ${option} do not go together, since ${reason}; remove one`);
}

/**
 * Puts a handler on two queues. Calls come through the queue that all instances share, so that one instance runs each.
 * Gathers come through a temporary queue of this instance's own.
 */
export function withBroadcast(
  shared: Handler,
  policyFor: (queue: string) => ResultPolicy,
  clock: Clock,
): Handler[] {
  const { settings, label } = shared;
  const slots = new Semaphore(
    Math.min(settings.concurrency ?? DEFAULT_CONCURRENCY, settings.prefetch ?? Infinity),
  );
  // The handler's concurrency holds over both queues together.
  const startGate: Handler['startGate'] = () => slots.acquire();
  const first: Handler = { ...shared, startGate, pair: { queue: shared.queue.spec.name } };
  const alias = `broadcast.${clock.newId()}`;
  const own: Handler = {
    ...first,
    queue: temporaryQueue(alias, label, { 'x-max-length': MAX_WAITING }),
    bindings: [{ exchange: broadcastExchange(shared.queue.spec.name), type: 'fanout' }],
    // These describe the shared queue.
    settings: { ...settings, offset: undefined, deadLetter: undefined },
    resultPolicy: policyFor(alias),
  };
  return [first, own];
}
