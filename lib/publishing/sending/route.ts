import { Fifo } from '../../primitives/fifo.js';
import { errorText } from '../../primitives/logging/text.js';
import type { RabbitErrorCode } from '../../primitives/errors.js';
import type { PendingPublish } from './pending-publish.js';

/** The messages for one destination that are not written yet, in order. It lives only while it has some. */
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
