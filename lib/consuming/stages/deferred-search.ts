import type { QueueStatus } from '../../broker/port.js';
import { deferredMarkerName, deferredQueueNames } from '../../broker/topology/side-queues.js';
import type { Topology } from '../../broker/topology/topology.js';
import { hasCode } from '../../primitives/errors.js';
import { fitsShort } from '../../primitives/logging/text.js';
import type { QueuePlan } from '../handlers/queue-plan.js';

const isAskedToDrain = ({ handlers }: QueuePlan): boolean =>
  handlers.some(({ settings }) => settings.fairBy === false);

/** Whether a consumer without `fairBy` looks for deferred queues. Only an app that declares may touch their marker. */
export function mayHaveDeferredQueues(plan: QueuePlan): boolean {
  const { queue, queueKind, origin } = plan;
  if (queueKind !== 'work' || queue.startsWith('amq.') || !fitsShort(deferredMarkerName(queue))) return false;
  return origin.mode === 'assert' || isAskedToDrain(plan);
}

/**
 * Gives the deferred queues that exist, or `undefined` if this account cannot find out. The broker logs each check of a
 * missing queue as an error, so the marker is asked first, unless there is reason to expect the queues.
 */
export async function findDeferredQueues(
  plan: QueuePlan,
  topology: Topology,
  { wereFound, mayConfigure }: { wereFound: boolean; mayConfigure: boolean },
): Promise<QueueStatus[] | undefined> {
  if (!wereFound && !isAskedToDrain(plan)) {
    if (!mayConfigure) return undefined;
    try {
      if (!(await topology.longNames.deleteUnlessBound(deferredMarkerName(plan.queue)))) return [];
    } catch (error) {
      if (hasCode(error, 'ACCESS_REFUSED')) return undefined;
      throw error;
    }
  }
  const unlessMissing = (error: unknown): [] | Promise<never> =>
    hasCode(error, 'NOT_FOUND', 'ACCESS_REFUSED') ? [] : Promise.reject(error);
  const checks = deferredQueueNames(plan.queue).map((name) => topology.checkQueue(name).catch(unlessMissing));
  return (await Promise.all(checks)).flat();
}
