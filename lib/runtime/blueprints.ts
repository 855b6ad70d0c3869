import type { Blueprints } from '../publishing/building/destinations.js';
import { type DeclareMode, eventExchange, queueDeclaration } from '../topology/declaration.js';
import { ladderDelay, waitRoute } from '../topology/side-queues.js';

/** Lets a sender declare just what a handler would. `viaFor` gives a queue's `republishExchange`, or `''`. */
export function blueprints(mode: DeclareMode, viaFor: (queue: string) => string): Blueprints {
  return {
    queue: (name, options, owner) => queueDeclaration(name, options, { owner, mode }),
    eventExchange: (name, owner) => eventExchange(name, { owner, mode }),
    delayed: (queue, delayMs) =>
      waitRoute(queue, ladderDelay(delayMs), {
        owner: `A delayed send to "${queue}"`,
        mode,
        via: viaFor(queue),
      }),
  };
}
