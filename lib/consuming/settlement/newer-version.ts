import type { Log } from '../../primitives/logging/log.js';
import { UnreadableError } from '../../primitives/errors.js';
import { Header } from '../../messages/header-names.js';
import { Outcome } from '../../messages/outcome.js';
import type { Delivery } from '../channel/delivery.js';
import type { Handler } from '../handlers/handler.js';
import type { QueuePlan } from '../handlers/queue-plan.js';

const MAX_WAIT_MS = 3_600_000;
const SHORTEST_DELAY_MS = 1000;
const LONGEST_DELAY_MS = 30_000;
const DEFAULT_DELAYS_MS = [1000, 5000, 30_000];

/** The handlers that have logged that newer messages are arriving. */
const warned = new WeakSet<Handler>();

/**
 * Decides about a message that this instance is too old for, such as one of a newer version. During a deploy a newer
 * instance will take it, so it goes back through a wait queue, without spending an attempt. It is parked when nobody has
 * taken it for an hour.
 */
export function awaitNewerInstance(
  delivery: Delivery,
  handler: Handler,
  cause: string,
  { queueKind }: Pick<QueuePlan, 'queueKind'>,
  log: Log,
): Outcome | UnreadableError {
  const header = delivery.ownHeaders[Header.versionWaitMs];
  const waitedMs = delivery.isOwnCopy && typeof header === 'number' && header > 0 ? header : 0;
  // No other instance can take a message from a stream or from a temporary queue.
  if (queueKind !== 'work' || waitedMs >= MAX_WAIT_MS) return new UnreadableError('unhandled', cause);
  if (!warned.has(handler)) {
    warned.add(handler);
    const next =
      'Such messages wait up to an hour for a newer instance, and are then parked. This is logged once';
    log.warn(`${handler.name} cannot take a message: ${cause}. ${next}.`);
  }
  const delayMs = nextDelay(handler, waitedMs);
  const headers = { [Header.versionWaitMs]: waitedMs + delayMs };
  return Outcome.republish({ counted: false, delayMs, headers });
}

/** The delays grow with the wait. The handler's own are preferred, since their wait queues may be the only ones allowed. */
function nextDelay({ settings: { retry } }: Handler, waitedMs: number): number {
  const own = retry.delaysMs.filter((delayMs) => delayMs >= SHORTEST_DELAY_MS && delayMs <= LONGEST_DELAY_MS);
  const delays = own.length > 0 ? own : DEFAULT_DELAYS_MS;
  return Math.max(Math.min(...delays), ...delays.filter((delayMs) => delayMs <= waitedMs));
}
