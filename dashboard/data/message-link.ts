import type { ParkedMessageView } from '../../lib/poison/parked-views.js';
import { linkToQueue } from './address.js';
import type { Queue } from './depth-history.js';
import { keepScan } from './use-scan.js';

/** The identity in the address finds the message again after it was replayed and parked once more. */
export const linkToMessage = (queue: Queue, { fingerprint, identity }: ParkedMessageView): string =>
  linkToQueue(queue, ['messages', fingerprint], { identity });

/** Lets a message that came whole with a list open without another read. */
export function keepMessage(writes: number, queue: Queue, message: ParkedMessageView, readAt: number): void {
  if (message.isTruncated) return;
  const { fingerprint, identity } = message;
  const read = { readAt, total: queue.parked ?? 0, polled: queue.parked };
  keepScan(writes, queue, 'message', { fingerprint, identity }, { phase: 'read', value: message, ...read });
}
