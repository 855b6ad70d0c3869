import type { QueueSpec } from '../../broker/port.js';
import type { MessageHeaders } from '../../messages/message.js';
import type { BrokerContext } from './broker-context.js';
import { preconditionFailed } from './wire.js';

/** What a queue's declaration means. */
export interface QueueRules {
  readonly type: 'classic' | 'quorum' | 'stream';
  readonly autoDelete: boolean;
  readonly ttlMs: number | undefined;
  readonly maxLength: number;
  readonly rejectsWhenFull: boolean;
  readonly maxPriority: number;
  readonly deliveryLimit: number;
  readonly isSingleActive: boolean;
  readonly deadLetter: { exchange: string; routingKey?: string; isAtLeastOnce: boolean } | undefined;
  /** What a second declaration must repeat. */
  readonly identity: MessageHeaders;
}

const NUMBERS = ['x-message-ttl', 'x-max-length', 'x-max-priority'];
const FOR_WORK_QUEUES = [
  'x-message-ttl',
  'x-max-length',
  'x-overflow',
  'x-dead-letter-exchange',
  'x-dead-letter-routing-key',
  'x-single-active-consumer',
];
const BY_TYPE: Record<string, readonly string[] | undefined> = {
  classic: [...FOR_WORK_QUEUES, 'x-max-priority'],
  quorum: [...FOR_WORK_QUEUES, 'x-delivery-limit', 'x-dead-letter-strategy'],
  stream: [],
};
/** These arguments choose where and how a queue is stored, which no client can observe. */
const STORAGE = [
  'x-queue-mode',
  'x-queue-version',
  'x-queue-leader-locator',
  'x-queue-master-locator',
  'x-quorum-initial-group-size',
  'x-initial-cluster-size',
  'x-stream-max-segment-size-bytes',
];
const MODELLED = ['x-queue-type', ...STORAGE, ...Object.values(BY_TYPE).flatMap((keys) => keys ?? [])];
const DEFAULT_DELIVERY_LIMIT = 20;

/** Throws as the broker would for a declaration that makes no sense. */
export function queueRules(spec: QueueSpec, what: string, context: BrokerContext): QueueRules {
  const { durable, exclusive, autoDelete } = spec;
  const read = Object.entries(context.readArguments(spec.arguments, MODELLED, what));
  const { 'x-queue-type': stated = 'classic', ...table } = Object.fromEntries(
    read.filter(([key]) => !STORAGE.includes(key)),
  );
  const type = stated as QueueRules['type'];
  const allowed = BY_TYPE[type];
  if (!allowed) throw context.unmodelled(`the type "${type}" of ${what}`);
  const invalid = Object.keys(table).find(
    (key) =>
      !allowed.includes(key) ||
      (NUMBERS.includes(key) && !(Number.isInteger(table[key]) && (table[key] as number) >= 0)) ||
      (key === 'x-dead-letter-routing-key' && table['x-dead-letter-exchange'] === undefined),
  );
  if (invalid) throw preconditionFailed(`invalid arg '${invalid}' for ${what} of queue type ${type}`);
  if (type !== 'classic' && (!durable || exclusive || autoDelete)) {
    const property = exclusive ? 'exclusive-owner' : autoDelete ? 'auto-delete' : 'non-durable';
    throw preconditionFailed(`invalid property '${property}' for ${what}`);
  }
  const overflow = (table['x-overflow'] ?? 'drop-head') as string;
  if (overflow !== 'drop-head' && overflow !== 'reject-publish')
    throw context.unmodelled(`the overflow "${overflow}" of ${what}`);

  const number = (key: string): number | undefined => table[key] as number | undefined;
  const exchange = table['x-dead-letter-exchange'] as string | undefined;
  const routingKey = table['x-dead-letter-routing-key'] as string | undefined;
  const isAtLeastOnce = table['x-dead-letter-strategy'] === 'at-least-once' && overflow === 'reject-publish';
  const limit = number('x-delivery-limit') ?? DEFAULT_DELIVERY_LIMIT;
  return {
    type,
    autoDelete,
    ttlMs: number('x-message-ttl'),
    maxLength: number('x-max-length') ?? Infinity,
    rejectsWhenFull: overflow === 'reject-publish',
    maxPriority: number('x-max-priority') ?? 0,
    deliveryLimit: type === 'quorum' && limit >= 0 ? limit : Infinity,
    isSingleActive: table['x-single-active-consumer'] === true,
    deadLetter: exchange === undefined ? undefined : { exchange, routingKey, isAtLeastOnce },
    identity: { durable, auto_delete: autoDelete, 'x-queue-type': type, ...table },
  };
}
