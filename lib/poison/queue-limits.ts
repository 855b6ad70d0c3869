import { brokerReply, type QueueSpec } from '../broker/port.js';
import { queueDeclaration, queueKey } from '../broker/topology/declaration.js';
import type { Topology } from '../broker/topology/topology.js';
import type { MessageHeaders } from '../messages/message.js';
import { isTransient } from '../primitives/errors.js';

/** What is known of the limits beyond which a queue drops its oldest messages. */
export interface LengthLimits {
  readonly messages: number;
  readonly bytes: number;
  /** Whether the queue is known to have no lower limit. AMQP does not show one that a policy sets. */
  readonly isComplete: boolean;
}

/** The policies that are in force on a queue, as the management API tells them. */
export interface QueuePolicy {
  readonly type?: string;
  readonly arguments?: MessageHeaders;
  readonly definition: Readonly<Record<string, unknown>>;
  /** The API's statistics are seconds old, so a definition that comes from them may lack a new policy. */
  readonly isCurrent: boolean;
}

/** Resolves with `undefined` when it cannot tell. */
export type PolicySource = (queue: string) => Promise<QueuePolicy | undefined>;

const NONE: LengthLimits = { messages: Infinity, bytes: Infinity, isComplete: true };

/** Resolves a queue's arguments against its policy, as the broker does. Either may be unknown. */
export function lengthLimits(
  declared: MessageHeaders | undefined,
  policy: QueuePolicy | undefined,
): LengthLimits {
  const table = policy?.arguments ?? declared ?? {};
  const definition = policy?.definition ?? {};
  const type = policy?.type ?? table['x-queue-type'];
  if (type === 'stream') return NONE;
  const isQuorum = type === 'quorum';
  const [stated, given] = [table['x-overflow'], definition.overflow];
  const overflow = isQuorum ? (given ?? stated) : (stated ?? given);
  // A quorum queue accepts `reject-publish-dlx`, and then drops its oldest messages all the same.
  const refuses = overflow === 'reject-publish' || (overflow === 'reject-publish-dlx' && !isQuorum);
  const isComplete = policy?.isCurrent === true || (refuses && !isQuorum && stated !== undefined);
  if (refuses) return { ...NONE, isComplete };
  const lowest = (key: string): number =>
    Math.min(Number(table[`x-${key}`] ?? Infinity), Number(definition[key] ?? Infinity));
  return { messages: lowest('max-length'), bytes: lowest('max-length-bytes'), isComplete };
}

const defaultSpec = (name: string): QueueSpec =>
  queueDeclaration(name, undefined, { owner: '', mode: 'assert' }).spec;

/** The arguments of a queue that this library created with no options. */
export const DEFAULT_QUEUE_ARGUMENTS: Readonly<MessageHeaders> = defaultSpec('').arguments;

const MAX_CORRECTIONS = 16;
/** A refusal gives every value as text. These arguments are text even when they look like numbers. */
const TEXT_ARGUMENT = /exchange|routing-key/;

/**
 * The arguments of an existing queue, or `undefined` if this account cannot find them out. AMQP has no way to
 * ask, but declaring a queue that exists only compares, and the refusal names one difference. So the
 * declaration is corrected until the broker accepts it. Of a stream, only the type is given.
 */
export async function declaredArguments(
  queue: string,
  topology: Pick<Topology, 'find' | 'longNames'>,
): Promise<MessageHeaders | undefined> {
  const own = topology.find(queueKey(queue));
  // The first try creates a queue that has just been deleted, and the app must be able to use that one.
  let spec = own?.kind === 'queue' && !own.spec.exclusive ? own.spec : defaultSpec(queue);
  for (let corrections = 0; corrections < MAX_CORRECTIONS; corrections++) {
    try {
      await topology.longNames.compare(queue, (channel) => channel.declareQueue(spec));
      return spec.arguments;
    } catch (error) {
      if (isTransient(error)) throw error;
      const reply = brokerReply(error);
      if (reply?.kind !== 'inequivalent') return undefined;
      if (reply.argument === 'x-queue-type' && reply.current === 'stream')
        return { 'x-queue-type': 'stream' };
      spec = corrected(spec, reply.argument, reply.current);
    }
  }
  return undefined;
}

function corrected(spec: QueueSpec, argument: string, current: string | undefined): QueueSpec {
  if (argument === 'durable') return { ...spec, durable: current === 'true' };
  if (argument === 'auto_delete') return { ...spec, autoDelete: current === 'true' };
  const table = { ...spec.arguments };
  if (current === undefined) delete table[argument];
  else table[argument] = TEXT_ARGUMENT.test(argument) ? current : typed(current);
  // Only a quorum queue takes a delivery limit.
  if (argument === 'x-queue-type') delete table['x-delivery-limit'];
  return { ...spec, arguments: table };
}

function typed(text: string): unknown {
  if (text === 'true' || text === 'false') return text === 'true';
  return /^-?\d+$/.test(text) ? Number(text) : text;
}
