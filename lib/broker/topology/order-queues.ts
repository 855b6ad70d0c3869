import type { QueueSpec } from '../port.js';

// Instances of different releases agree on one active consumer through these names, so the names never change.
// Neither queue ever holds a message.

const CLASSIC = { 'x-queue-type': 'classic' } as const;

/** The connection that has declared this exclusive queue is the only one that may consume from `queue`. */
export function orderLockQueue(queue: string): QueueSpec {
  const name = `${queue}.order-lock`;
  return { name, durable: false, exclusive: true, autoDelete: false, arguments: CLASSIC };
}

const STANDBY_SUFFIX = '.order-standby';

export function isStandbyQueue(name: string): boolean {
  return name.endsWith(STANDBY_SUFFIX);
}

/** Each instance that stands by for `queue` consumes from this one. RabbitMQ 4.3 refuses it unless it is durable. */
export function standbyQueue(queue: string): QueueSpec {
  const name = queue + STANDBY_SUFFIX;
  return { name, durable: true, exclusive: false, autoDelete: true, arguments: CLASSIC };
}
