import type { DeclareMode, ExchangeOptions } from '../../broker/topology/declaration.js';
import type { NestPattern } from '../../messages/codecs/nest-envelope.js';
import type { Schema } from '../../messages/contracts/contract.js';
import type { QueueOptions } from '../../messages/contracts/queue-options.js';
import type { MessageContext, MessageHeaders } from '../../messages/message.js';
import type { Outcome, OutcomeName } from '../../messages/outcome.js';
import type { StageOptionsOf } from './stage-options.js';

export type FailurePolicy =
  OutcomeName | ((error: unknown, ctx: MessageContext) => Outcome | Promise<Outcome>);

/** A message that cannot be read is never retried: any outcome but these three parks it. */
export type MalformedPolicy =
  | 'poison'
  | 'ack'
  | 'reject'
  | ((raw: Buffer, cause: Error, ctx: MessageContext) => Outcome | Promise<Outcome>);

/** `'log'` discards the message with an error line, and `'drop'` with at most a warning. */
export type PoisonTarget = { queue: string } | { exchange: string; routingKey?: string } | 'log' | 'drop';

export type StreamOffset = 'first' | 'last' | 'next' | number | Date;

/** Error classes, which match their subclasses too, or one predicate. */
export type ErrorFilter = readonly (abstract new (...args: any[]) => unknown)[] | ((error: any) => boolean);

export interface RetryOptions {
  /**
   * Includes the first. A stated number is a fixed limit. By default there are five, and a message keeps its last one,
   * for up to six hours, while its handler fails on every message.
   */
  maxAttempts?: number;
  /**
   * Retries until this long after a message's first failure; the next failure parks it. Attempts are then unlimited,
   * unless `maxAttempts` is stated too.
   */
  forMs?: number;
  /** The wait before each further attempt; the last repeats. Default `[1000, 5000, 30000, 120000]`. */
  delaysMs?: readonly number[];
  /** Only these errors are retried. Any other that the handler throws parks the message at once. */
  only?: ErrorFilter;
  /** These errors park the message at once. */
  except?: ErrorFilter;
}

/** Handlers that share a queue share one consumer, so they must agree on these. */
export interface QueueLevelOptions {
  /** How many run at once. Default 10, and never more than `prefetch`. */
  concurrency?: number;
  /** How many unsettled messages the broker hands over. Default: twice `concurrency`. */
  prefetch?: number;
  /** Default: the queue `<queue>.poison`. */
  poison?: PoisonTarget;
  /** A direct exchange for retries and parked messages, for an account that may not use the default one. */
  republishExchange?: string;
  /** Default: the module's. */
  declare?: DeclareMode;
  /** With `false`, it waits for `consumers.resume(name)`. */
  autoStart?: boolean;
  consumerTag?: string;
  /** The broker prefers consumers with a higher one. */
  priority?: number;
  /** Refuses other consumers of the queue. Only classic queues honour it. */
  exclusive?: boolean;
  /** Where to start in a stream queue. Default `'next'`. */
  offset?: StreamOffset;
}

/** What every kind of handler takes, besides the options of the stages. */
export interface SharedOptions extends QueueLevelOptions {
  /** For logs, `handlers`, `pause` and `resume`. Default `Class.method`. */
  name?: string;
  /** The `connection` of a `forRoot`. */
  connection?: string;
  /** Default 300 000; 0 turns it off. */
  timeoutMs?: number;
  retry?: RetryOptions;
  /**
   * Says that the queue has a dead-letter exchange which `queueOptions` do not state, as from a policy. A rejected
   * message then goes there instead of being parked. The broker discards it if there is none.
   */
  deadLetter?: boolean;
  /** Reads every message as this type, whatever it is labelled. */
  contentType?: string;
}

export interface FailureOptions {
  /** Default `'republish'`; `'retry'` with `orderBy`. */
  onError?: FailurePolicy;
  /** Default `'republish'`; `'retry'` with `orderBy`. */
  onTimeout?: FailurePolicy;
  /** Default `'poison'`. */
  onMalformed?: MalformedPolicy;
}

export interface InboxOptions<Payload = any> {
  /** Gives the id by which a duplicate is recognised. Default: the message's `messageId`. */
  id?: (payload: Payload, ctx: MessageContext) => string;
}

/** What consumers and event handlers take. */
export interface WorkOptions<Payload = any> extends SharedOptions, FailureOptions {
  /**
   * Runs the handler in a database transaction that also records the message, so that it takes effect once.
   * The inbox needs `RabbitOutboxModule`. `id` names a message that has no `messageId`.
   */
  inbox?: boolean | InboxOptions<Payload>;
}

export interface HandlerBinding {
  exchange: string;
  /** Left out, an existing exchange is used as it is, and a missing one is created as `topic`. */
  type?: ExchangeOptions['type'];
  /** Needed unless `type` is `fanout` or `headers`. */
  routingKeys?: readonly string[];
  /** What a headers exchange matches. */
  arguments?: MessageHeaders;
}

export interface RoutingOptions {
  bindings?: readonly HandlerBinding[];
  /** `'nest'` reads the messages of `@nestjs/microservices` that have this `pattern`. */
  dialect?: 'nest';
  pattern?: NestPattern;
}

/** What a contract would otherwise say. */
export interface QueueSourceOptions {
  /** May come from the module's `handlers` instead. */
  queue?: string;
  queueOptions?: QueueOptions;
  /** Default: the class of the handler's first parameter. */
  payload?: Schema;
}

export interface ConsumerOptions<Payload = any>
  extends WorkOptions<Payload>, RoutingOptions, QueueSourceOptions, StageOptionsOf<'consumer', Payload> {}

/** The module's `consumers` option. `queueOptions` here do not reach a contract's queue. */
export type ConsumerDefaults = Omit<SharedOptions, 'name' | 'connection' | 'consumerTag' | 'offset'> &
  FailureOptions &
  StageOptionsOf<'defaults'> &
  Pick<QueueSourceOptions, 'queueOptions'>;
