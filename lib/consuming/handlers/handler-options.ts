import { type DeclareMode, type ExchangeOptions, exchangeType } from '../../broker/topology/declaration.js';
import type { NestPattern } from '../../messages/codecs/nest-envelope.js';
import {
  type QueueOptions,
  queueOptionsParser,
  type Schema,
  schemaParser,
} from '../../messages/contracts/contract.js';
import { table } from '../../messages/field-table.js';
import type { MessageContext, MessageHeaders } from '../../messages/message.js';
import { type Outcome, OUTCOME_NAMES, type OutcomeName } from '../../messages/outcome.js';
import {
  callable,
  duration,
  fields,
  type Fields,
  flag,
  flagOr,
  integer,
  isObject,
  listOf,
  name,
  oneOf,
  optionParser,
  type OptionParser,
  shortText,
} from '../../primitives/option-parser.js';
import { patternParser } from '../../publishing/building/targets.js';
import type { CoreFields, StageOptionsOf } from './stage-options.js';

/** If the function throws, gives no outcome or takes over 30 seconds, the default applies. */
export type FailurePolicy =
  OutcomeName | ((error: unknown, ctx: MessageContext) => Outcome | Promise<Outcome>);

/** A message that cannot be read is never retried: any outcome but these three parks it. */
export type MalformedPolicy =
  | 'poison'
  | 'ack'
  | 'reject'
  | ((raw: Buffer, cause: Error, ctx: MessageContext) => Outcome | Promise<Outcome>);

/**
 * `'log'` discards the message with an error line, and `'drop'` with at most a warning. An `exchange` must exist, and
 * `routingKey` defaults to the message's own.
 */
export type PoisonTarget = { queue: string } | { exchange: string; routingKey?: string } | 'log' | 'drop';

export type StreamOffset = 'first' | 'last' | 'next' | number | Date;

/**
 * Error classes, which match their subclasses too, or one predicate. The predicate must be synchronous, and if it
 * throws the message is retried. Timeouts follow `onTimeout` instead.
 */
export type ErrorFilter = readonly (abstract new (...args: any[]) => unknown)[] | ((error: any) => boolean);

export interface RetryOptions {
  /**
   * Includes the first. A stated number is a fixed limit. By default there are five, and a message keeps its last one,
   * for up to six hours, while its handler fails on every message. Retried in place, a message that may just be the
   * second bad one in a row keeps its last attempt for one hour, and on a queue that goes with its consumer for 25
   * minutes. A lone bad batch of ten or more looks like an outage.
   */
  maxAttempts?: number;
  /**
   * Retries until this long after a message's first failure; the next failure parks it. Attempts are then unlimited,
   * unless `maxAttempts` is stated too.
   */
  forMs?: number;
  /**
   * The wait before each further attempt; the last repeats. Default `[1000, 5000, 30000, 120000]`. These are used
   * exactly. An outcome's other `delayMs` is rounded up by at most a quarter, so that wait queues stay few.
   */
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
  /**
   * How many unsettled messages the broker hands over. Default: twice `concurrency`. With `batch` the default is
   * `size * (concurrency + 1)`, and it is never below `size`.
   */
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
  /**
   * Where to start in a stream queue. Default `'next'`. `'last'` and a `Date` start at a chunk, which is all that the
   * broker wrote together. A stream that is created again counts from 0, so restart its consumers. A replayed message
   * has no `ctx.offset`.
   */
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
   * message then goes there instead of being parked. The broker discards it if there is none. A message that is
   * rejected after a retry keeps its first routing key, but not `CC` or `BCC`. When the broker dead-letters a retried
   * message by itself, the routing key is the queue's name.
   */
  deadLetter?: boolean;
  /**
   * Reads every message as this type, whatever it is labelled. Without it, JSON that is labelled as bytes or text is
   * parsed only for a schema that refuses the bytes or the text.
   */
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
   * Runs the handler in a database transaction that also records the message, so that it takes effect once. The inbox
   * needs `RabbitOutboxModule`. `id` names a message that has no `messageId`. Guards and interceptors run outside the
   * transaction, and the handler may not run `COMMIT` or `ROLLBACK` itself.
   *
   * A deadlock or a serialization failure is retried up to 20 times without spending an attempt. With `batch`, a batch
   * that throws or times out is split, which spends no attempt either. If the handler's outcomes are not all acks, the
   * transaction rolls back and the acked messages run again.
   *
   * To survive a failover, each instance keeps what it acked in the last minute, up to 32 MiB and only in memory. It
   * handles again whatever the new server lacks, and what the handler then sends gets the same id as before.
   */
  inbox?: boolean | InboxOptions<Payload>;
}

export interface HandlerBinding {
  exchange: string;
  /** Left out, an existing exchange is used as it is, and a missing one is created as `topic`. */
  type?: ExchangeOptions['type'];
  /**
   * Needed unless `type` is `fanout` or `headers`. A message that came through an exchange-to-exchange binding is
   * matched by its first exchange.
   */
  routingKeys?: readonly string[];
  /** What a headers exchange matches. */
  arguments?: MessageHeaders;
}

export interface RoutingOptions {
  bindings?: readonly HandlerBinding[];
  /**
   * `'nest'` reads the messages of `@nestjs/microservices` that have this `pattern`. A Nest client gets an
   * `RpcException` as before, and any other failure as `{ status: 'error', code, message }`.
   */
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

export const MAX_PREFETCH = 65_535;

export const declareParser = oneOf('assert', 'check', 'off');

function nameOrFunction<T>(...names: readonly string[]): OptionParser<T> {
  return optionParser(`a function, or one of ${names.map((choice) => `'${choice}'`).join(', ')}`, (value) =>
    typeof value === 'function' || names.includes(value as string) ? (value as T) : undefined,
  );
}

const poisonQueue = fields<{ queue: string }>({ queue: name }, 'queue');
const poisonExchange = fields<{ exchange: string; routingKey?: string }>(
  { exchange: name, routingKey: shortText },
  'exchange',
);
const poison: OptionParser<PoisonTarget> = (value, path, problems) => {
  if (value === 'log' || value === 'drop') return value;
  if (isObject(value)) return ('exchange' in value ? poisonExchange : poisonQueue)(value, path, problems);
  return void problems.push(`${path} must be { queue }, { exchange, routingKey }, 'log' or 'drop'`);
};

const offset: OptionParser<StreamOffset> = optionParser(
  "'first', 'last', 'next', an offset from 0, a Date, or an ISO time with its zone",
  (value) => {
    if (value === 'first' || value === 'last' || value === 'next') return value;
    const isIsoTime = typeof value === 'string' && /^\d{4}-\d\d-\d\dT.*(Z|[+-]\d\d:?\d\d)$/.test(value);
    const time = isIsoTime ? new Date(value) : value;
    if (time instanceof Date) return time.getTime() >= 0 ? time : undefined;
    return integer(0)(value, '', []);
  },
);

export const errorFilterParser: OptionParser<ErrorFilter> = notAsync(
  optionParser('a list of error classes, or one function', (value) => {
    if (Array.isArray(value)) return value.every(isClass) ? ([...value] as ErrorFilter) : undefined;
    if (typeof value !== 'function') return undefined;
    const isErrorClass = value === Error || value.prototype instanceof Error;
    return (isErrorClass ? [value] : value) as ErrorFilter;
  }),
);

export function notAsync<T>(read: OptionParser<T>): OptionParser<T> {
  return (value, path, problems) => {
    // Unlike util.types.isAsyncFunction, the tag also shows on a bound function.
    if (Object.prototype.toString.call(value) !== '[object AsyncFunction]')
      return read(value, path, problems);
    problems.push(`${path} must not be async, since its answer is not awaited; return true or false at once`);
    return undefined;
  };
}

/** An arrow function has no prototype, and `instanceof` throws on it. */
function isClass(value: unknown): boolean {
  return typeof value === 'function' && value.prototype !== undefined;
}

const delayList = listOf(duration(0), 1);
const retry = fields<RetryOptions>({
  maxAttempts: (value, ...where) => (value === Infinity ? value : integer(1)(value, ...where)),
  forMs: integer(1),
  // From the environment, a list comes as text with commas.
  delaysMs: (value, ...where) => delayList(typeof value === 'string' ? value.split(',') : value, ...where),
  only: errorFilterParser,
  except: errorFilterParser,
});

const bindingFields = fields<HandlerBinding>(
  { exchange: name, type: exchangeType, routingKeys: listOf(shortText, 1), arguments: table },
  'exchange',
);
const binding: OptionParser<HandlerBinding> = (value, path, problems) => {
  const read = bindingFields(value, path, problems);
  if (!read || (value as HandlerBinding).routingKeys || ignoresKeys(read.type)) return read;
  return void problems.push(
    `${path}.routingKeys is missing; list the keys, or state type: 'fanout' or 'headers'`,
  );
};

/** A plugin's exchange routes in its own way, so its keys say nothing about a message's. */
export function ignoresKeys(type: string | undefined): boolean {
  return type !== undefined && type !== 'topic' && type !== 'direct';
}

const moduleDefaultFields = {
  concurrency: integer(1, MAX_PREFETCH),
  prefetch: integer(1, MAX_PREFETCH),
  poison,
  republishExchange: name,
  declare: declareParser,
  autoStart: flag,
  priority: integer(-(2 ** 31), 2 ** 31 - 1),
  exclusive: flag,
  timeoutMs: duration(0),
  retry,
  deadLetter: flag,
  contentType: name,
} as const;

export const sharedFields: Fields<SharedOptions> = {
  ...moduleDefaultFields,
  name,
  connection: name,
  consumerTag: name,
  offset,
};

const failureFields: Fields<FailureOptions> = {
  onError: nameOrFunction(...OUTCOME_NAMES),
  onTimeout: nameOrFunction(...OUTCOME_NAMES),
  onMalformed: nameOrFunction('poison', 'ack', 'reject'),
};

export const workFields: Fields<WorkOptions> = {
  ...sharedFields,
  ...failureFields,
  inbox: flagOr(fields<InboxOptions>({ id: callable() })),
};

export const routingFields: Fields<RoutingOptions> = {
  bindings: listOf(binding),
  dialect: oneOf('nest'),
  pattern: patternParser,
};

export const sourceFields: Fields<QueueSourceOptions> = {
  queue: name,
  queueOptions: queueOptionsParser,
  payload: schemaParser,
};

export const consumerFields: CoreFields<ConsumerOptions> = {
  ...workFields,
  ...routingFields,
  ...sourceFields,
};

export const defaultFields: CoreFields<ConsumerDefaults> = {
  ...moduleDefaultFields,
  ...failureFields,
  queueOptions: queueOptionsParser,
};
