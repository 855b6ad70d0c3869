import {
  consistentQueue,
  queueOptionFields,
  type QueueOptions,
} from '../../messages/contracts/queue-options.js';
import { table } from '../../messages/field-table.js';
import type { MessageHeaders } from '../../messages/message.js';
import { fitsShort } from '../../primitives/logging/text.js';
import {
  fields,
  flag,
  listOf,
  name,
  type OptionParser,
  satisfying,
  shortText,
} from '../../primitives/option-parser.js';
import {
  bindingDeclaration,
  type BindingDeclaration,
  type Declaration,
  type DeclareMode,
  exchangeDeclaration,
  type ExchangeOptions,
  type Origin,
  queueDeclaration,
} from './declaration.js';

/** Binds a `queue`, or another exchange as `toExchange`, to `exchange`. */
export interface BindingOptions {
  exchange: string;
  queue?: string;
  toExchange?: string;
  /** Default `''`. */
  routingKey?: string;
  /** Several keys at once. */
  routingKeys?: readonly string[];
  /** What a headers exchange matches. */
  arguments?: MessageHeaders;
}

/** Exchanges, queues and bindings to declare besides those of the handlers. */
export interface TopologyOptions {
  exchanges?: readonly (ExchangeOptions & { name: string })[];
  queues?: readonly (QueueOptions & { name: string })[];
  bindings?: readonly BindingOptions[];
}

// A broker may answer an unknown type by closing the whole connection.
export const exchangeType: OptionParser<NonNullable<ExchangeOptions['type']>> = satisfying(
  "'topic', 'direct', 'fanout', 'headers', or a plugin's type that starts with x-",
  (value) =>
    typeof value === 'string' && fitsShort(value) && /^(topic|direct|fanout|headers|x-.+)$/.test(value),
);

export const exchangeOptionFields = {
  type: exchangeType,
  durable: flag,
  internal: flag,
  autoDelete: flag,
  arguments: table,
} as const;

const bindingFields: OptionParser<BindingOptions> = fields<BindingOptions>(
  {
    exchange: name,
    queue: name,
    toExchange: name,
    routingKey: shortText,
    routingKeys: listOf(shortText, 1),
    arguments: table,
  },
  'exchange',
);

export const bindingParser: OptionParser<BindingOptions> = (value, path, problems) => {
  const binding = bindingFields(value, path, problems);
  if (!binding || (binding.queue === undefined) !== (binding.toExchange === undefined)) return binding;
  return void problems.push(`${path} must have either queue or toExchange`);
};

export const topologyParser: OptionParser<TopologyOptions> = fields<TopologyOptions>({
  exchanges: listOf(fields<ExchangeOptions & { name: string }>({ name, ...exchangeOptionFields }, 'name')),
  queues: listOf(
    consistentQueue(fields<QueueOptions & { name: string }>({ name, ...queueOptionFields }, 'name')),
  ),
  bindings: listOf(bindingParser),
});

/** An existing exchange must match all of the options, unless there are none. */
export function statedExchange(exchange: string, options: ExchangeOptions, origin: Origin): Declaration {
  return exchangeDeclaration(exchange, options, Object.keys(options).length > 0 ? 'all' : 'nothing', origin);
}

export function bindingDeclarations(binding: BindingOptions, origin: Origin): BindingDeclaration[] {
  const { exchange: source, queue, toExchange = '', routingKey, routingKeys = [] } = binding;
  const keys =
    routingKey === undefined && routingKeys.length > 0 ? routingKeys : [routingKey ?? '', ...routingKeys];
  const to = queue === undefined ? 'exchange' : 'queue';
  const spec = { source, destination: queue ?? toExchange, to, arguments: binding.arguments ?? {} } as const;
  return keys.map((key) => bindingDeclaration({ ...spec, routingKey: key }, origin));
}

export function topologyDeclarations(
  topology: TopologyOptions,
  owner: string,
  mode: DeclareMode,
): Declaration[] {
  const { exchanges = [], queues = [], bindings = [] } = topology;
  const origin = { owner, mode };
  return [
    ...exchanges.map(({ name: exchange, ...options }) => statedExchange(exchange, options, origin)),
    ...queues.map(({ name: queue, ...options }) => queueDeclaration(queue, options, origin)),
    ...bindings.flatMap((binding) => bindingDeclarations(binding, origin)),
  ];
}
