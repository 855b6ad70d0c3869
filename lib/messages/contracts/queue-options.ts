import { fields, flag, oneOf, type OptionParser } from '../../primitives/option-parser.js';
import { table } from '../field-table.js';
import type { MessageHeaders } from '../message.js';

/** How a queue is created. When they are stated and an existing queue differs, boot fails. */
export interface QueueOptions {
  /** Default `quorum`; `classic` for RPC, and for a queue that is exclusive, auto-deleted or not durable. */
  type?: 'quorum' | 'classic' | 'stream';
  /** Default `true`. */
  durable?: boolean;
  exclusive?: boolean;
  autoDelete?: boolean;
  /** Only one consumer at a time gets messages, across all instances. */
  singleActiveConsumer?: boolean;
  /**
   * By default a quorum queue is created with its delivery limit lifted. `'broker'` leaves `x-delivery-limit` out, so
   * that other clients can declare the queue too. RabbitMQ 4 then drops a message after 20 redeliveries.
   */
  deliveryLimit?: 'broker';
  /** Any other argument, such as `x-max-length` or `x-dead-letter-exchange`. */
  arguments?: MessageHeaders;
}

export const queueOptionFields = {
  type: oneOf('quorum', 'classic', 'stream'),
  durable: flag,
  exclusive: flag,
  autoDelete: flag,
  singleActiveConsumer: flag,
  deliveryLimit: oneOf('broker'),
  arguments: table,
} as const;

export function statedQueueType(options: QueueOptions | undefined): unknown {
  return options?.type ?? options?.arguments?.['x-queue-type'];
}

export function isTransientQueue({ durable, exclusive, autoDelete }: QueueOptions): boolean {
  return durable === false || exclusive === true || autoDelete === true;
}

/** Adds the rules between options to a shape that reads them. */
export function consistentQueue<T extends QueueOptions>(read: OptionParser<T>): OptionParser<T> {
  return (value, path, problems) => {
    const options = read(value, path, problems);
    if (!options) return undefined;
    const type = statedQueueType(options);
    const problem = (text: string): void => void problems.push(`${path}: ${text}`);
    if (type !== undefined && type !== 'classic' && isTransientQueue(options)) {
      problem("only a classic queue can be exclusive, auto-deleted or not durable; set type: 'classic'");
    }
    if (options.arguments?.['x-max-priority'] !== undefined && type !== 'classic') {
      problem("only a classic queue takes x-max-priority; set type: 'classic'");
    }
    if (options.deliveryLimit !== undefined && options.arguments?.['x-delivery-limit'] !== undefined) {
      problem('deliveryLimit and the argument x-delivery-limit are both set; keep one of them');
    }
    return options;
  };
}

export const queueOptionsParser: OptionParser<QueueOptions> = consistentQueue(
  fields<QueueOptions>(queueOptionFields),
);
