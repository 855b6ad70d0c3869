import { Header } from '../../messages/header-names.js';
import type { OutgoingMessage } from '../../messages/message.js';
import type { QueueDeclaration } from '../../broker/topology/declaration.js';
import { waitDelayOf } from '../../broker/topology/side-queues.js';
import type { PendingPublish } from './pending-publish.js';
import type { PublishChannel } from './publish-channel.js';

/** Writes a message for a wait queue with the time at which its wait ends, so that any instance can move it on. */
export function writeWaiting(
  publishChannel: PublishChannel,
  publish: PendingPublish,
  message: OutgoingMessage,
  wait: QueueDeclaration,
): void {
  const { exchange, routingKey, body, properties, mandatory } = message;
  // Only the broker can move a message with its `userId`.
  if (properties.userId !== undefined) return publishChannel.write(publish, message);
  const dueTime = new Date(Date.now() + waitDelayOf(wait)).toISOString();
  const stamped = { ...properties, headers: { ...properties.headers, [Header.dueTime]: dueTime } };
  try {
    publishChannel.write(publish, { exchange, routingKey, body, properties: stamped, mandatory });
  } catch {
    // The message's own headers may leave no room for another.
    publishChannel.write(publish, message);
  }
}
