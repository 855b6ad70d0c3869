import { exchangeDeclaration, type Origin, queueBinding } from '../../broker/topology/declaration.js';
import { rejectExchangeName } from '../channel/delivery.js';
import type { CopyRoute } from './copier.js';

/**
 * A dead letter keeps the routing key with which it last entered the queue, and after a retry or a replay that is the
 * queue's name. A fanout exchange that is bound to this one queue lets a copy enter with any key. The exchange is
 * auto-deleted, so it goes when the queue does.
 */
export function rejectRoute(queue: string, routingKey: string, { owner, mode }: Origin): CopyRoute {
  const exchange = rejectExchangeName(queue);
  const needs = [
    exchangeDeclaration(exchange, { type: 'fanout', autoDelete: true }, 'type', { owner, mode }),
    queueBinding(queue, exchange, '', { owner, mode }),
  ];
  return { exchange, routingKey, needs };
}
