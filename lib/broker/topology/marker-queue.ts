import type { MessageHeaders } from '../../messages/message.js';
import type { QueueSpec } from '../port.js';

/** The broker deletes a marker that no instance has checked for two weeks. */
const EXPIRES_MS = 14 * 86_400_000;

/** An empty queue with a name of the broker's choice, by which the outbox recognises a virtual host. */
export const MARKER_QUEUE: QueueSpec = {
  name: '',
  durable: true,
  exclusive: false,
  autoDelete: false,
  arguments: { 'x-queue-type': 'classic', 'x-expires': EXPIRES_MS },
};

export function isMarkerQueue(queue: {
  readonly name: string;
  readonly arguments?: MessageHeaders;
}): boolean {
  return queue.name.startsWith('amq.') && queue.arguments?.['x-expires'] === EXPIRES_MS;
}
