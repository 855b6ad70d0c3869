import { type Declaration, exchangeKey, planTopology, queueKey } from '../../broker/topology/declaration.js';
import { type QueuePlan, replayRoute } from '../../consuming/handlers/queue-plan.js';
import { isPlainObject } from '../../messages/field-table.js';
import type { MessageHeaders } from '../../messages/message.js';
import { type SagaDescription, sagasOf } from '../../persistence/views.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { table } from './invocation.js';

/** All that one connection of an app needs on the broker. */
export interface AppTopology {
  readonly serviceName: string | undefined;
  readonly queues: readonly QueuePlan[];
  readonly sagas: readonly SagaDescription[];
  readonly declarations: readonly Declaration[];
  lifeOf(declaration: Declaration): Life;
}

/**
 * When it comes to be: `at start`; `on failure`, when a message first needs it; `per instance`, with each
 * connection; or `elsewhere`, for an exchange that the app uses and cannot describe.
 */
type Life = 'at start' | 'on failure' | 'per instance' | 'elsewhere';

export function appTopology(host: ExtensionHost): AppTopology {
  const { queues, extra } = host.planned;
  const atStart = [
    ...extra,
    ...queues.flatMap((plan) => [...plan.declarations, ...(replayRoute(plan)?.needs ?? [])]),
  ];
  const all = [...atStart, ...queues.flatMap(({ onFailure }) => onFailure)];
  const declarations = planTopology(all, []);
  const startKeys = new Set(atStart.map(({ key }) => key));
  const parking = queues.flatMap(({ poison }) => (typeof poison === 'string' ? [] : poison.needs));
  const bound = new Set(
    queues.flatMap(({ handlers }) =>
      handlers.flatMap(({ bindings }) => bindings.map(({ exchange }) => exchange)),
    ),
  );
  const isExclusive = (name: string): boolean =>
    declarations.some((item) => item.kind === 'queue' && item.spec.name === name && item.spec.exclusive);

  const lifeOf = (item: Declaration): Life => {
    if (item.kind === 'exchange') {
      const isOnlyParkedTo =
        item.stated === 'nothing' &&
        !bound.has(item.spec.name) &&
        parking.some(({ key }) => key === item.key);
      if (isOnlyParkedTo || item.spec.name.startsWith('amq.')) return 'elsewhere';
    }
    if (item.kind === 'queue' && item.spec.exclusive) return 'per instance';
    if (item.kind === 'binding' && item.spec.to === 'queue' && isExclusive(item.spec.destination))
      return 'per instance';
    return startKeys.has(item.key) ? 'at start' : 'on failure';
  };
  return { serviceName: host.settings.serviceName, queues, sagas: sagasOf(host), declarations, lifeOf };
}

/** A temporary queue's name is random, so it goes by its handler, and two runs print the same. */
export function queueLabel({ declarations }: AppTopology, name: string): string {
  const found = declarations.find(
    (item) => item.kind === 'queue' && item.temporary && item.spec.name === name,
  );
  return found ? `(temporary, for ${found.owner})` : name;
}

/** JSON has no types to state, so `{ '!': type, value }` is given as its value. */
function plain(values: MessageHeaders): MessageHeaders {
  const valueOf = (value: unknown): unknown => (isPlainObject(value) && '!' in value ? value.value : value);
  return Object.fromEntries(Object.entries(values).map(([key, value]) => [key, valueOf(value)]));
}

function argumentList(values: MessageHeaders): string[] {
  return Object.entries(plain(values))
    .filter(([key, value]) => value !== undefined && key !== 'x-queue-type')
    .map(([key, value]) => `${key}=${typeof value === 'bigint' ? value : JSON.stringify(value)}`);
}

function nameOf(app: AppTopology, item: Declaration): string {
  if (item.kind !== 'binding') return queueLabel(app, item.spec.name);
  return `${item.spec.source} -> ${queueLabel(app, item.spec.destination)}`;
}

function detailsOf(app: AppTopology, item: Declaration): string[] {
  if (app.lifeOf(item) === 'elsewhere') return [];
  const rest = argumentList(item.spec.arguments);
  if (item.kind === 'binding') return [`key "${item.spec.routingKey}"`, ...rest];
  const type = item.kind === 'queue' ? String(item.spec.arguments['x-queue-type']) : item.spec.type;
  const flags = Object.entries({
    transient: !item.spec.durable,
    'auto-delete': item.spec.autoDelete,
    exclusive: item.kind === 'queue' && item.spec.exclusive,
    internal: item.kind === 'exchange' && item.spec.internal,
  });
  return [type, ...flags.filter(([, isSet]) => isSet).map(([flag]) => flag), ...rest];
}

export function topologyTable(app: AppTopology): string[] {
  const rows = app.declarations.map((item) => [
    item.kind,
    nameOf(app, item),
    app.lifeOf(item) + (item.mode === 'assert' ? '' : ` (declare: ${item.mode})`),
    item.owner,
    detailsOf(app, item).join(', '),
  ]);
  const sagas = app.sagas.map(({ name, className, queue, starts, steps, timeouts }) => {
    const lists = Object.entries({ 'starts on': starts, 'steps on': steps, timeouts })
      .filter(([, list]) => list.length > 0)
      .map(([title, list]) => `${title} ${list.join(' ')}`);
    return ['saga', name, '', className, [`queue ${queue}`, ...lists].join(', ')];
  });
  return table([['KIND', 'NAME', 'DECLARED', 'FOR', 'DETAILS'], ...rows, ...sagas]);
}

export function topologyJson(app: AppTopology): object {
  const ofKind = (kind: Declaration['kind']): object[] =>
    app.declarations
      .filter((item) => item.kind === kind)
      .map((item) => ({
        ...item.spec,
        ...(item.kind === 'queue' && { name: queueLabel(app, item.spec.name) }),
        ...(item.kind === 'binding' && { destination: queueLabel(app, item.spec.destination) }),
        arguments: plain(item.spec.arguments),
        declared: app.lifeOf(item),
        declare: item.mode,
        owner: item.owner,
      }));
  return {
    exchanges: ofKind('exchange'),
    queues: ofKind('queue'),
    bindings: ofKind('binding'),
    ...(app.sagas.length > 0 && { sagas: app.sagas }),
  };
}

/** RabbitMQ's definitions format, with what retries and parking need, so that `declare: 'off'` works. */
export function definitions(app: AppTopology, vhost: string): object {
  const result = { exchanges: [] as object[], queues: [] as object[], bindings: [] as object[] };
  for (const item of app.declarations) {
    if (['per instance', 'elsewhere'].includes(app.lifeOf(item))) continue;
    const common = { vhost, arguments: plain(item.spec.arguments) };
    if (item.kind === 'binding') {
      const { source, destination, to, routingKey } = item.spec;
      result.bindings.push({ source, destination, destination_type: to, routing_key: routingKey, ...common });
      continue;
    }
    const named = { name: item.spec.name, durable: item.spec.durable, auto_delete: item.spec.autoDelete };
    if (item.kind === 'queue') result.queues.push({ ...named, ...common });
    else result.exchanges.push({ ...named, type: item.spec.type, internal: item.spec.internal, ...common });
  }
  return result;
}

export function mermaid(app: AppTopology): string[] {
  const ids = new Map<string, string>();
  const nodes: string[] = [];
  const edges = new Set<string>();
  const quoted = (text: string): string =>
    `"${text.replace(/["#&<>`|%\\]/g, (character) => `#${character.charCodeAt(0)};`)}"`;
  const node = (key: string, label: string, open: string, close: string): string => {
    const id = ids.get(key) ?? `n${ids.size}`;
    if (!ids.has(key)) nodes.push(id + open + quoted(label) + close);
    ids.set(key, id);
    return id;
  };
  const exchange = (name: string): string => node(exchangeKey(name), name, '{{', '}}');
  const queue = (name: string): string => node(queueKey(name), queueLabel(app, name), '[(', ')]');
  const edge = (from: string, arrow: string, label: string, to: string): void =>
    void edges.add(`${from} ${arrow}${label === '' ? '' : `|${quoted(label)}|`} ${to}`);

  // The dotted lines stand for the way through a republish exchange too.
  const detours = new Set(app.queues.map(({ origin }) => origin.via));
  for (const item of app.declarations) {
    if (item.kind === 'queue') queue(item.spec.name);
    else if (item.kind === 'exchange') exchange(item.spec.name);
    else if (!detours.has(item.spec.source) || item.spec.routingKey !== item.spec.destination) {
      const { source, to, destination, routingKey } = item.spec;
      edge(exchange(source), '-->', routingKey, (to === 'queue' ? queue : exchange)(destination));
    }
  }
  for (const plan of app.queues) {
    for (const { name } of plan.handlers)
      edge(queue(plan.queue), '==>', '', node(`handler ${name}`, name, '([', '])'));
    for (const item of plan.onFailure) {
      if (item.kind !== 'queue') continue;
      const isWait = item.spec.arguments['x-dead-letter-routing-key'] === plan.queue;
      edge(queue(plan.queue), isWait ? '<-.->' : '-.->', isWait ? 'retry' : 'poison', queue(item.spec.name));
    }
    if (typeof plan.poison !== 'string' && !plan.poison.needs.some(({ kind }) => kind === 'queue'))
      edge(queue(plan.queue), '-.->', 'poison', exchange(plan.poison.exchange));
  }
  return ['flowchart LR', ...[...nodes, ...edges].map((line) => `  ${line}`)];
}
