import { exchangeType } from '../../broker/topology/declaration.js';
import { schemaParser } from '../../messages/contracts/contract.js';
import { queueOptionsParser } from '../../messages/contracts/queue-options.js';
import { table } from '../../messages/field-table.js';
import { OUTCOME_NAMES } from '../../messages/outcome.js';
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
import { errorFilterParser } from './failure-options.js';
import type * as Options from './handler-options.js';
import type { CoreFields } from './stage-options.js';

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
const poison: OptionParser<Options.PoisonTarget> = (value, path, problems) => {
  if (value === 'log' || value === 'drop') return value;
  if (isObject(value)) return ('exchange' in value ? poisonExchange : poisonQueue)(value, path, problems);
  return void problems.push(`${path} must be { queue }, { exchange, routingKey }, 'log' or 'drop'`);
};

const offset: OptionParser<Options.StreamOffset> = optionParser(
  "'first', 'last', 'next', an offset from 0, a Date, or an ISO time with its zone",
  (value) => {
    if (value === 'first' || value === 'last' || value === 'next') return value;
    const isIsoTime = typeof value === 'string' && /^\d{4}-\d\d-\d\dT.*(Z|[+-]\d\d:?\d\d)$/.test(value);
    const time = isIsoTime ? new Date(value) : value;
    if (time instanceof Date) return time.getTime() >= 0 ? time : undefined;
    return integer(0)(value, '', []);
  },
);

const delayList = listOf(duration(0), 1);
const retry = fields<Options.RetryOptions>({
  maxAttempts: (value, ...where) => (value === Infinity ? value : integer(1)(value, ...where)),
  forMs: integer(1),
  // From the environment, a list comes as text with commas.
  delaysMs: (value, ...where) => delayList(typeof value === 'string' ? value.split(',') : value, ...where),
  only: errorFilterParser,
  except: errorFilterParser,
});

const bindingFields = fields<Options.HandlerBinding>(
  { exchange: name, type: exchangeType, routingKeys: listOf(shortText, 1), arguments: table },
  'exchange',
);
const binding: OptionParser<Options.HandlerBinding> = (value, path, problems) => {
  const read = bindingFields(value, path, problems);
  if (!read || (value as Options.HandlerBinding).routingKeys || ignoresKeys(read.type)) return read;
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

export const sharedFields: Fields<Options.SharedOptions> = {
  ...moduleDefaultFields,
  name,
  connection: name,
  consumerTag: name,
  offset,
};

const failureFields: Fields<Options.FailureOptions> = {
  onError: nameOrFunction(...OUTCOME_NAMES),
  onTimeout: nameOrFunction(...OUTCOME_NAMES),
  onMalformed: nameOrFunction('poison', 'ack', 'reject'),
};

export const workFields: Fields<Options.WorkOptions> = {
  ...sharedFields,
  ...failureFields,
  inbox: flagOr(fields<Options.InboxOptions>({ id: callable() })),
};

export const routingFields: Fields<Options.RoutingOptions> = {
  bindings: listOf(binding),
  dialect: oneOf('nest'),
  pattern: patternParser,
};

export const sourceFields: Fields<Options.QueueSourceOptions> = {
  queue: name,
  queueOptions: queueOptionsParser,
  payload: schemaParser,
};

export const consumerFields: CoreFields<Options.ConsumerOptions> = {
  ...workFields,
  ...routingFields,
  ...sourceFields,
};

export const defaultFields: CoreFields<Options.ConsumerDefaults> = {
  ...moduleDefaultFields,
  ...failureFields,
  queueOptions: queueOptionsParser,
};
