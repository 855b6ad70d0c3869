import type { Declaration } from '../../broker/topology/declaration.js';
import type { Topology } from '../../broker/topology/topology.js';
import { errorText, hasCode, type RabbitErrorCode, refusal } from '../../primitives/errors.js';
import { Fifo } from '../../primitives/fifo.js';
import type { PendingPublish } from './pending-publish.js';

/** The messages for one destination that are not written yet, in order. A route lives only while it has some. */
export class Route {
  readonly waiting = new Fifo<PendingPublish>();
  /** Something is being declared, verified or opened for the oldest message. */
  isBusy: boolean = false;
  /** Why the last try to declare, verify or open something failed, while another try is to come. */
  obstacle: string | undefined;
  /** For each queue behind a wait queue: the serial of the newest publish when that queue's check began. */
  private checkedQueues: Map<string, number> | undefined;

  constructor(readonly key: string) {}

  /** One check serves every delayed send that was already waiting when it began. */
  isQueueCheckedFor({ request, serial }: PendingPublish): boolean {
    return !request.finalQueue || serial <= (this.checkedQueues?.get(request.finalQueue.name) ?? 0);
  }

  queueChecked(queue: string, lastSerial: number): void {
    (this.checkedQueues ??= new Map()).set(queue, lastSerial);
  }

  /** The broker has refused one message, so it would refuse those like it that were already waiting. */
  failAlike(
    lastSerial: number,
    isAlike: (publish: PendingPublish) => boolean,
    code: RabbitErrorCode,
    cause: unknown,
  ): void {
    const { waiting } = this;
    for (let next = waiting.first; next && next.serial <= lastSerial && isAlike(next); next = waiting.first) {
      next.fail(code, errorText(cause), cause);
    }
  }
}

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
