import type { OutgoingMessage, WireMessage } from '../../messages/message.js';
import type { Notify } from '../../messages/activity/notice.js';
import type { PublishRequest } from './pending-publish.js';

/** An event that may reach no queue. It is written as mandatory all the same, since only a return shows that it did not. */
export function isOptionalEvent({ message, needs }: Pick<PublishRequest, 'message' | 'needs'>): boolean {
  return !message.mandatory && needs[0]?.kind === 'exchange';
}

export function asMandatory({ exchange, routingKey, body, properties }: WireMessage): OutgoingMessage {
  return { exchange, routingKey, body, properties, mandatory: true };
}

export function reportUnrouted(notify: Notify, { exchange, routingKey, properties }: WireMessage): void {
  notify({ type: 'unrouted', exchange, routingKey, messageId: properties.messageId });
}
