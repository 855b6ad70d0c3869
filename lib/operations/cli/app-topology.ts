import { replayRoute } from '../../consuming/handlers/replay-queue.js';
import type { QueuePlan } from '../../consuming/handlers/queue-plan.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { Declaration } from '../../broker/topology/declaration.js';
import { planTopology } from '../../broker/topology/plan.js';

/** All that one connection of an app needs on the broker. */
export interface AppTopology {
  readonly serviceName: string | undefined;
  readonly queues: readonly QueuePlan[];
  readonly sagas: ExtensionHost['sagas'];
  readonly declarations: readonly Declaration[];
  lifeOf(declaration: Declaration): Life;
}

/**
 * When it comes to be: `at start`; `on failure`, when a message first needs it; `per instance`, with each
 * connection; or `elsewhere`, for an exchange that the app uses and cannot describe.
 */
export type Life = 'at start' | 'on failure' | 'per instance' | 'elsewhere';

export function appTopology({ planned: { queues, extra }, settings, sagas }: ExtensionHost): AppTopology {
  const atStart = [
    ...extra,
    ...queues.flatMap((plan) => [...plan.declarations, ...(replayRoute(plan)?.needs ?? [])]),
  ];
  const all = [...atStart, ...queues.flatMap(({ onFailure }) => onFailure)];
  const declarations = planTopology(all, []);
  const startKeys = new Set(atStart.map(({ key }) => key));
  const parking = queues.flatMap(({ poison }) => (typeof poison === 'string' ? [] : poison.needs));
  const bound = new Set(
    queues.flatMap(({ handlers }) =>
      handlers.flatMap(({ bindings }) => bindings.map(({ exchange }) => exchange)),
    ),
  );
  const isExclusive = (name: string): boolean =>
    declarations.some((item) => item.kind === 'queue' && item.spec.name === name && item.spec.exclusive);

  const lifeOf = (item: Declaration): Life => {
    if (item.kind === 'exchange') {
      const isOnlyParkedTo =
        item.stated === 'nothing' &&
        !bound.has(item.spec.name) &&
        parking.some(({ key }) => key === item.key);
      if (isOnlyParkedTo || item.spec.name.startsWith('amq.')) return 'elsewhere';
    }
    if (item.kind === 'queue' && item.spec.exclusive) return 'per instance';
    if (item.kind === 'binding' && item.spec.to === 'queue' && isExclusive(item.spec.destination))
      return 'per instance';
    return startKeys.has(item.key) ? 'at start' : 'on failure';
  };
  return { serviceName: settings.serviceName, queues, sagas, declarations, lifeOf };
}

/** A temporary queue's name is random, so it goes by its handler, and two runs print the same. */
export function queueLabel({ declarations }: AppTopology, name: string): string {
  const found = declarations.find(
    (item) => item.kind === 'queue' && item.temporary && item.spec.name === name,
  );
  return found ? `(temporary, for ${found.owner})` : name;
}
