import { RabbitError } from '../primitives/errors.js';

/** Why the broker refused an operation, or closed a channel or a connection. */
export type BrokerReply =
  /** The account may use the topic exchange, but not with this routing key. */
  | { readonly kind: 'no-topic-permission'; readonly exchange: string }
  /** A declaration differs from what exists. `current` is `undefined` when the argument is not set there. */
  | { readonly kind: 'inequivalent'; readonly argument: string; readonly current: string | undefined }
  | { readonly kind: 'consumer-timeout'; readonly timeoutMs: number | undefined }
  | { readonly kind: PlainKind };

type PlainKind =
  /** The queue or exchange does not exist. */
  | 'missing'
  /** The account lacks a permission on the queue or exchange. */
  | 'no-permission'
  /** The queue is exclusive to another connection. */
  | 'locked'
  /** The consumer stated a priority, and the queue is a stream. */
  | 'stream'
  | 'message-too-large'
  /** The message's `userId` is not the account that published it. */
  | 'wrong-user-id'
  /** Some queues took a transaction's messages, and another refused them. */
  | 'partial-commit'
  /** The connection's `channel_max`, or the limit of the user or the node, is reached. */
  | 'channel-limit'
  /** The vhost's `max-queues`, or the limit of the cluster, is reached. */
  | 'queue-limit'
  /** The broker refuses queues that are neither durable nor exclusive. This closes the connection. */
  | 'transient-queue'
  /** The broker knows the operation, but not for this type of queue, or it has no such type of exchange. */
  | 'unsupported'
  /** Any other `INTERNAL_ERROR`. This closes the connection. */
  | 'internal-error';

type Groups = readonly (string | undefined)[];
type ReplyRule = readonly [wording: RegExp, reply: PlainKind | ((groups: Groups) => BrokerReply)];

/** The first rule that matches counts. Each starts at the reply's name, so that a queue's name cannot mislead it. */
const RULES: readonly ReplyRule[] = [
  [/^NOT_FOUND - no (?:queue|exchange) '.*'(?: in vhost|$)/s, 'missing'],
  [
    /^ACCESS_REFUSED - (?:\w+ )?access to topic .* in exchange '(.*?)' in vhost/s,
    ([exchange = '']) => ({ kind: 'no-topic-permission', exchange }),
  ],
  [/^ACCESS_REFUSED - (?:\w+ )?access to (?:queue|exchange) '/, 'no-permission'],
  [
    /^PRECONDITION_FAILED - inequivalent arg '([^']+)'(?:.*current is (?:the value )?'([^']*)')?/s,
    ([argument = '', current]) => ({ kind: 'inequivalent', argument, current }),
  ],
  [
    /^PRECONDITION_FAILED - (?:delivery acknowledgement|consumer ack) .*timed out(?:.*value used: (\d+))?/s,
    ([ms]) => ({ kind: 'consumer-timeout', timeoutMs: ms === undefined ? undefined : Number(ms) }),
  ],
  [/^RESOURCE_LOCKED - /, 'locked'],
  [/^PRECONDITION_FAILED - invalid arg 'x-priority' .* of queue type \w*stream\w*"?$/s, 'stream'],
  [/^PRECONDITION_FAILED - message size/, 'message-too-large'],
  [/^PRECONDITION_FAILED - user_id/, 'wrong-user-id'],
  [/^PRECONDITION_FAILED - partial tx completion/, 'partial-commit'],
  [/^PRECONDITION_FAILED - cannot declare queue .*queue limit/s, 'queue-limit'],
  [/^NOT_ALLOWED - number of channels opened/, 'channel-limit'],
  [/^INTERNAL_ERROR - .*transient_nonexcl_queues/s, 'transient-queue'],
  [/^INTERNAL_ERROR\b/, 'internal-error'],
  [/^(?:NOT_IMPLEMENTED|COMMAND_INVALID) - /, 'unsupported'],
];

const REPLY_NAME = /\b[A-Z]+_[A-Z]+ - |\bINTERNAL_ERROR\b/;
const MAX_CAUSES = 8;

/**
 * Classifies the error of a transport, also where it has become the `cause` of another `RabbitError`.
 * AMQP has only a few reply codes, so the reason is in the text, and this is the only place that reads it.
 * The in-memory broker uses RabbitMQ's wording.
 */
export function brokerReply(error: unknown): BrokerReply | undefined {
  let origin: RabbitError | undefined;
  for (let next = error, depth = 0; next instanceof RabbitError && depth < MAX_CAUSES; depth++) {
    origin = next;
    next = next.cause;
  }
  if (!origin) return undefined;
  if (origin.message.startsWith(OUT_OF_CHANNELS)) return { kind: 'channel-limit' };
  const words = origin.message.slice(Math.max(0, origin.message.search(REPLY_NAME)));
  for (const [wording, reply] of RULES) {
    const match = wording.exec(words);
    if (match) return typeof reply === 'string' ? { kind: reply } : reply(match.slice(1));
  }
  return undefined;
}

export function isBrokerReply(error: unknown, ...kinds: BrokerReply['kind'][]): boolean {
  const reply = brokerReply(error);
  return reply !== undefined && kinds.includes(reply.kind);
}

const OUT_OF_CHANNELS = 'The connection has no channel left';

/** The client counts its channels itself, so this refusal never reaches the broker, and the connection stays open. */
export function outOfChannels(cause: unknown): RabbitError {
  const remedy = "raise channel_max on the broker and in the connection's URL, or use fewer consumers";
  return new RabbitError('PRECONDITION_FAILED', `${OUT_OF_CHANNELS}; ${remedy}`, { cause });
}
