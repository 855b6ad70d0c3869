import type { RabbitError } from '../../message/errors.js';
import type { Fifo } from '../../collections/fifo.js';
import { errorText } from '../../logging/text.js';
import type { PendingPublish } from './pending-publish.js';

/** The messages for one destination that are not written yet. */
export interface Route {
  readonly key: string;
  readonly waiting: Fifo<PendingPublish>;
  /** Something is being done for the first in line. */
  isBusy: boolean;
}

/** Those that were already waiting when the broker refused one like them would be refused too. */
export function failAlike(
  route: Route,
  lastSerial: number,
  isAlike: (publish: PendingPublish) => boolean,
  code: RabbitError['code'],
  cause: unknown,
): void {
  for (
    let next = route.waiting.first;
    next && next.serial <= lastSerial && isAlike(next);
    next = route.waiting.first
  ) {
    next.fail(code, errorText(cause), cause);
  }
}
