import { errorText } from '../../primitives/logging/text.js';
import { isTransient } from '../../primitives/errors.js';
import type { Channel, ConsumeRequest } from '../../broker/port.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import { replayRoute } from '../handlers/replay-queue.js';
import type { ConsumingDeps } from '../pipeline/consuming-deps.js';

/** Consumers whose replay queue the broker has refused. They read their streams without it. */
const refused = new WeakSet<QueuePlan>();

/** Has a stream's consumer take the replays of its parked messages too, on its own channel. */
export async function consumeReplays(
  channel: Channel,
  plan: QueuePlan,
  { topology, log }: Pick<ConsumingDeps, 'topology' | 'log'>,
  events: Pick<ConsumeRequest, 'delivered' | 'cancelled'>,
): Promise<void> {
  const route = replayRoute(plan);
  if (!route || refused.has(plan)) return;
  try {
    topology.forget(route.needs);
    await topology.ensure(route.needs);
    await topology.checkQueue(route.queue);
    await channel.consume({ queue: route.queue, ...events });
  } catch (error) {
    if (isTransient(error)) throw error;
    refused.add(plan);
    log.warn(
      `The parked messages of ${plan.names.join(', ')} cannot be replayed until the app restarts with a queue ` +
        `"${route.queue}" that it may read: ${errorText(error)}`,
    );
  }
}
