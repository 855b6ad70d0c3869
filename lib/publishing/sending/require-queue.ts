import { hasCode, refusal } from '../../primitives/errors.js';
import type { Declaration } from '../../broker/topology/declaration.js';
import type { Topology } from '../../broker/topology/topology.js';

/**
 * Makes sure that a queue exists, where the broker would not report its absence in time: behind a wait queue, and in
 * a transaction. A contract's queue is declared again. Any other missing queue is `UNROUTABLE`.
 */
export async function requireQueue(
  topology: Topology,
  queue: string,
  needs: readonly Declaration[],
): Promise<void> {
  await topology.ensure(needs);
  try {
    await topology.checkQueue(queue);
  } catch (cause) {
    // An account may publish to a queue that it may not look at, and so may anyone to an exclusive queue.
    if (hasCode(cause, 'ACCESS_REFUSED', 'PRECONDITION_FAILED')) return;
    if (!hasCode(cause, 'NOT_FOUND')) throw cause;
    topology.forget(needs);
    if (needs.some(({ mode }) => mode === 'assert')) return topology.ensure(needs);
    throw refusal('UNROUTABLE', `queue "${queue}" does not exist, so nothing was sent`, cause);
  }
}
