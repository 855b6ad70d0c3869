import { DEFAULT_TIMEOUT_MS } from '../../consuming/handlers/handler-builder.js';
import { plannedPoisonQueue, type QueuePlan } from '../../consuming/handlers/queue-plan.js';
import { parseWaitQueue } from './queue-names.js';

/** What an app's handlers say about one work queue. */
export interface AppQueue {
  readonly name: string;
  readonly handlers: readonly string[];
  readonly poisonQueue: string | null;
  readonly republishExchange?: string;
  readonly isStream?: boolean;
  /** Whether one instance is active on it while the others stand by. */
  readonly hasActiveRole?: boolean;
  /** How long its options let it go without finishing a message. */
  readonly patienceMs?: number;
  /** The wait queues of its retry delays. */
  readonly waitQueues: readonly string[];
}

/** A temporary queue belongs to one instance. A stream has no backlog, so it counts only if it parks messages. */
export function appQueues(plans: readonly QueuePlan[]): AppQueue[] {
  return plans
    .filter((plan) => (plan.queueKind === 'stream' ? plannedPoisonQueue(plan) : plan.queueKind === 'work'))
    .map((plan) => ({
      name: plan.queue,
      handlers: [...plan.names],
      poisonQueue: plannedPoisonQueue(plan) ?? null,
      isStream: plan.queueKind === 'stream',
      hasActiveRole: plan.hasActiveRole,
      patienceMs: patienceOf(plan),
      republishExchange: plan.options.republishExchange,
      waitQueues: plan.onFailure.flatMap((item) =>
        item.kind === 'queue' && parseWaitQueue(item.spec.name)?.queue === plan.queue ? item.spec.name : [],
      ),
    }));
}

/** A handler without a timeout is taken to need at most this long. */
const HOUR_MS = 3_600_000;

/** How long a queue's options let it go without finishing a message. A timeout counts only if it was raised. */
export function patienceOf({ options, handlers }: QueuePlan): number {
  const waits = handlers.flatMap(({ settings: { timeoutMs, batch } }) => [
    timeoutMs === 0 ? HOUR_MS : timeoutMs > DEFAULT_TIMEOUT_MS ? timeoutMs : 0,
    batch?.waitMs ?? 0,
  ]);
  return Math.max(...waits, options.rateLimit?.perMs ?? 0, options.limit?.perMs ?? 0);
}
