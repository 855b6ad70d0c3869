import type { MessageHeaders } from '../messages/message.js';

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
