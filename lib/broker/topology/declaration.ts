import { isDeepStrictEqual } from 'node:util';
import {
  consistentQueue,
  isTransientQueue,
  queueOptionFields,
  type QueueOptions,
  statedQueueType,
} from '../../messages/contracts/contract.js';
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
import type { BindingSpec, ExchangeSpec, QueueSpec } from '../port.js';

/** `assert` creates what is missing, `check` only verifies that it exists, and `off` touches nothing. */
export type DeclareMode = 'assert' | 'check' | 'off';

/** Who wants something declared, and how. */
export interface Origin {
  /** A handler's name or an option's path, for error messages. */
  readonly owner: string;
  readonly mode: DeclareMode;
}

interface Declared extends Origin {
  /** The same for two declarations of one thing. */
  readonly key: string;
}

export interface QueueDeclaration extends Declared {
  readonly kind: 'queue';
  /** What to create when it is missing. */
  readonly spec: QueueSpec;
  /** What the user asked for. Without it, an existing queue is used as it is. */
  readonly stated?: QueueOptions;
  /** The broker names it, anew on each connection. `spec.name` is then only what we call it. */
  readonly temporary?: boolean;
  /** Set for a queue that holds messages for another queue, and has no consumer. */
  readonly role?: 'wait' | 'poison';
}

export interface ExchangeDeclaration extends Declared {
  readonly kind: 'exchange';
  readonly spec: ExchangeSpec;
  /** How much of `spec` an existing exchange must match. */
  readonly stated: 'nothing' | 'type' | 'all';
}

export interface BindingDeclaration extends Declared {
  readonly kind: 'binding';
  readonly spec: BindingSpec;
}

export type Declaration = QueueDeclaration | ExchangeDeclaration | BindingDeclaration;

/** For a message that needs nothing declared before it is written. */
export const NO_NEEDS: readonly Declaration[] = [];

export interface ExchangeOptions {
  /** `topic` (the default), `direct`, `fanout`, `headers`, or a plugin's `x-` type. */
  type?: 'topic' | 'direct' | 'fanout' | 'headers' | `x-${string}`;
  /** Default `true`. */
  durable?: boolean;
  internal?: boolean;
  autoDelete?: boolean;
  arguments?: MessageHeaders;
}

/** No limit in effect. -1 means that on 4.x, but on 3.10 it drops a message at its first requeue. */
const NO_DELIVERY_LIMIT = 2_147_483_647;

export const queueKey = (name: string): string => `queue ${name}`;
export const exchangeKey = (name: string): string => `exchange ${name}`;

export function queueDeclaration(
  name: string,
  stated: QueueOptions | undefined,
  { owner, mode }: Origin,
  defaultType: 'quorum' | 'classic' = 'quorum',
): QueueDeclaration {
  const options = stated ?? {};
  const type = statedQueueType(options) ?? (isTransientQueue(options) ? 'classic' : defaultType);
  const { exclusive = false, autoDelete = false, durable = !exclusive } = options;
  const table = {
    ...(type === 'quorum' && options.deliveryLimit !== 'broker' && { 'x-delivery-limit': NO_DELIVERY_LIMIT }),
    ...(options.singleActiveConsumer && { 'x-single-active-consumer': true }),
    ...options.arguments,
    'x-queue-type': type,
  };
  const spec = { name, durable, exclusive, autoDelete, arguments: table };
  const isStated = Object.keys(options).length > 0;
  return { kind: 'queue', key: queueKey(name), owner, mode, spec, stated: isStated ? options : undefined };
}

/** A temporary queue cannot exist before its connection does, so it is created whatever `declare` says. */
export function temporaryQueue(alias: string, owner: string, table?: MessageHeaders): QueueDeclaration {
  const options = { exclusive: true, arguments: table };
  return { ...queueDeclaration(alias, options, { owner, mode: 'assert' }), temporary: true };
}

export function exchangeDeclaration(
  name: string,
  options: ExchangeOptions,
  stated: ExchangeDeclaration['stated'],
  { owner, mode }: Origin,
): ExchangeDeclaration {
  const { type = 'topic', durable = true, internal = false, autoDelete = false } = options;
  const spec = { name, type, durable, internal, autoDelete, arguments: options.arguments ?? {} };
  return { kind: 'exchange', key: exchangeKey(name), owner, mode, spec, stated };
}

function bindingDeclaration(spec: BindingSpec, { owner, mode }: Origin): BindingDeclaration {
  const table = Object.entries(spec.arguments).sort(([a], [b]) => a.localeCompare(b));
  const identity = JSON.stringify(
    [spec.source, spec.to, spec.destination, spec.routingKey, table],
    (_, value) => (typeof value === 'bigint' ? String(value) : (value as unknown)),
  );
  return { kind: 'binding', key: `binding ${identity}`, owner, mode, spec };
}

export function queueBinding(
  queue: string,
  source: string,
  routingKey: string,
  origin: Origin,
  table: MessageHeaders = {},
): BindingDeclaration {
  return bindingDeclaration(
    { source, destination: queue, to: 'queue', routingKey, arguments: table },
    origin,
  );
}

/** The keys of the exchange and the destination that a binding joins. */
export function endsOf({ spec }: BindingDeclaration): [source: string, destination: string] {
  return [exchangeKey(spec.source), (spec.to === 'queue' ? queueKey : exchangeKey)(spec.destination)];
}

export function describeDeclaration(declaration: Declaration): string {
  if (declaration.kind !== 'binding') return `${declaration.kind} "${declaration.spec.name}"`;
  const { source, to, destination, routingKey } = declaration.spec;
  return `the binding of ${to} "${destination}" to "${source}" with key "${routingKey}"`;
}

const KINDS = ['exchange', 'queue', 'binding'];
const MODES = ['off', 'check', 'assert'];

/** One declaration for each thing, in the order of declaring. Two that contradict each other are a problem. */
export function planTopology(declarations: readonly Declaration[], problems: string[]): Declaration[] {
  const plan = new Map<string, Declaration>();
  for (const next of declarations) {
    const known = plan.get(next.key);
    if (known && contradict(known, next)) {
      const what = describeDeclaration(next);
      problems.push(`${known.owner} and ${next.owner} describe ${what} differently; make them agree`);
    }
    plan.set(next.key, known ? merge(known, next) : next);
  }
  return [...plan.values()].sort((a, b) => KINDS.indexOf(a.kind) - KINDS.indexOf(b.kind));
}

/** Of two declarations of one thing, the one that states more, with the stronger of their modes. */
export function merge(a: Declaration, b: Declaration): Declaration {
  const mode = MODES.indexOf(a.mode) >= MODES.indexOf(b.mode) ? a.mode : b.mode;
  return { ...(detail(b) > detail(a) ? b : a), mode };
}

export function statesAsMuch(a: Declaration, b: Declaration): boolean {
  return a.mode === b.mode && detail(a) >= detail(b);
}

function detail(declaration: Declaration): number {
  if (declaration.kind === 'exchange') return ['nothing', 'type', 'all'].indexOf(declaration.stated);
  return declaration.kind === 'queue' && declaration.stated ? 2 : 0;
}

function contradict(a: Declaration, b: Declaration): boolean {
  const common = Math.min(detail(a), detail(b));
  if (common === 1 && a.kind === 'exchange' && b.kind === 'exchange') return a.spec.type !== b.spec.type;
  return common === 2 && !isDeepStrictEqual(a.spec, b.spec);
}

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
