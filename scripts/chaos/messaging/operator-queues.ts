import type { Broker } from '../../broker/index.js';
import { openChannel, withClient } from '../rig/queues.js';
import { DEAD_LETTERS, PAYMENT_ROUTE, QUEUES } from './workload.js';

export const BOUNDED_LENGTH = 200;
/** RabbitMQ 4 gives a quorum queue this delivery limit by default. */
export const DELIVERY_LIMIT = 20;

/** Declares queues as operators do, before any app starts and with none of the library's arguments. */
export function declareOperatorQueues(nodes: readonly Broker[]): Promise<void> {
  return withClient(nodes[0]!, async (client) => {
    const channel = await openChannel(client);
    const hasDefaultLimit = Number.parseInt(client.connection.serverProperties.version) >= 4;
    const quorum = {
      'x-queue-type': 'quorum',
      ...(!hasDefaultLimit && { 'x-delivery-limit': DELIVERY_LIMIT }),
    };
    const queues = {
      [QUEUES.existing]: quorum,
      [QUEUES.restart]: quorum,
      [QUEUES.bounded]: { ...quorum, 'x-max-length': BOUNDED_LENGTH, 'x-overflow': 'reject-publish' },
      // A classic queue is away while its node is, so a cluster gets a quorum queue, which has priorities from 4.0.
      [QUEUES.priority]: nodes.length === 1 ? { 'x-max-priority': 9 } : quorum,
      [QUEUES.payment]: {
        ...quorum,
        'x-dead-letter-exchange': DEAD_LETTERS,
        // Without these two, the broker itself may drop a dead letter when a node dies.
        'x-dead-letter-strategy': 'at-least-once',
        'x-overflow': 'reject-publish',
      },
      [DEAD_LETTERS]: quorum,
    };
    for (const [queue, table] of Object.entries(queues))
      await channel.assertQueue(queue, { arguments: table });
    for (const [exchange, queue] of [
      [PAYMENT_ROUTE.exchange, QUEUES.payment],
      [DEAD_LETTERS, DEAD_LETTERS],
    ] as const) {
      await channel.assertExchange(exchange, 'topic');
      await channel.bindQueue(queue, exchange, 'order.*');
    }
  });
}

/** Takes the first messages of a queue and drops the channel, `times` over, as that many crashes of a worker would. */
export function raiseDeliveryCounts(
  node: Broker,
  queue: string,
  messages: number,
  times: number,
): Promise<void> {
  return withClient(node, async (client) => {
    for (let round = 0; round < times; round++) {
      const channel = await openChannel(client);
      await Promise.all(Array.from({ length: messages }, () => channel.get(queue)));
      await channel.close();
    }
  });
}
