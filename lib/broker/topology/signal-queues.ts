import type { QueueSpec } from '../port.js';

// These queues hold no message of the user's. They tell other processes something about a work queue, so their names
// and arguments never change. RabbitMQ 4.3 refuses a shared queue that is not durable.

const HOUR_MS = 3_600_000;

/** Each instance in which a handler of `queue` is failing consumes from this one, which goes with the last of them. */
export function failingFlagQueue(queue: string): QueueSpec {
  const name = `${queue}.warren-failing`;
  return {
    name,
    durable: true,
    exclusive: false,
    autoDelete: true,
    arguments: { 'x-queue-type': 'classic' },
  };
}

/** Holds a token for each process that has died, within the last hour, with redelivered messages of a classic `queue`. */
export function crashTallyQueue(queue: string): QueueSpec {
  const name = `${queue}.warren-crashes`;
  const table = { 'x-queue-type': 'classic', 'x-message-ttl': HOUR_MS };
  return { name, durable: true, exclusive: false, autoDelete: false, arguments: table };
}

export function isSignalQueue(name: string): boolean {
  return /\.warren-(failing|crashes)$/.test(name);
}
