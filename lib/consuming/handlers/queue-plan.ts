import type { QueueSpec } from '../../broker/port.js';
import { createHash } from 'node:crypto';
import { isDeepStrictEqual } from 'node:util';
import {
  type Declaration,
  exchangeDeclaration,
  planTopology,
  queueBinding,
  queueDeclaration,
  type QueueDeclaration,
} from '../../broker/topology/declaration.js';
import {
  deferredTopology,
  poisonQueueName,
  poisonRoute,
  type QueueRoute,
  routeInto,
  type SideQueueOrigin,
  waitQueueName,
  waitRoute,
} from '../../broker/topology/side-queues.js';
import type { WireMessage } from '../../messages/message.js';
import { topicMatcher } from '../../messages/topic-pattern.js';
import { cutToBytes, fitsShort } from '../../primitives/logging/text.js';
import type { ChannelPlan } from '../channel/consumer-channel.js';
import { delaysInUse } from './failure-options.js';
import { MAX_PREFETCH, type PoisonTarget, type QueueLevelOptions } from './handler-options.js';
import type { Handler, QueueDraft, QueueTraits } from './handler.js';
import { Router } from './router.js';
import { rulesOf, type StageOptions } from './stage-options.js';

/** Without a `routingKey`, a parked copy keeps the message's own. */
type PoisonRoute = Omit<QueueRoute, 'routingKey' | 'queue'> & { routingKey?: string; description: string };

/** One queue, its handlers, and all that follows from their options. */
export interface QueuePlan extends ChannelPlan, QueueTraits {
  readonly queue: string;
  readonly spec: QueueSpec;
  readonly handlers: readonly Handler[];
  /** The handlers' names. */
  readonly names: readonly string[];
  readonly router: Router;
  readonly options: QueueSettings;
  readonly concurrency: number;
  /** Acks may linger while this many messages are ready to run. Only the inbox recognises one whose ack a crash has lost. */
  readonly ackReserve: number | undefined;
  readonly queueKind: QueueDraft['queueKind'];
  /** The queue is known to have a dead-letter exchange, so that a rejected message is not lost. */
  readonly deadLetters: boolean;
  /** The dead-letter exchange that the queue's stated arguments name. */
  readonly deadLetterExchange: string | undefined;
  /** The queue's stated arguments give dead letters a routing key of their own. */
  readonly hasDeadLetterKey: boolean;
  /** The queue's stated options have the broker delete it when it has no consumer. */
  readonly goesWhenUnused: boolean;
  /** The queue's stated `x-message-ttl`. */
  readonly messageTtlMs: number | undefined;
  readonly origin: SideQueueOrigin;
  readonly poison: PoisonRoute | 'log' | 'drop';
  /** What must be there before consuming starts. */
  readonly declarations: readonly Declaration[];
  /** What failures and `fairBy` need, and is otherwise declared on first use. */
  readonly onFailure: readonly Declaration[];
  /** The handler whose failure options apply to a message that could not be routed to one. */
  handlerToAnswer(message: WireMessage): Handler;
}

const LONGEST_DELAY_MS = 2_500_000_000;

/** Groups handlers by queue. `known` is the rest of the topology, which may say more about their queues. */
export function planQueues(
  handlers: readonly Handler[],
  known: readonly Declaration[],
  problems: string[],
): QueuePlan[] {
  const groups = new Map<string, Handler[]>();
  for (const handler of handlers) {
    const { name } = handler.queue.spec;
    groups.set(name, [...(groups.get(name) ?? []), handler]);
  }
  // On a shared queue, the quorum default of a consumer comes before the classic default of an RPC handler.
  const ordered = handlers.toSorted((a, b) => Number(a.kind === 'rpc') - Number(b.kind === 'rpc'));
  const merged = planTopology([...ordered.flatMap(ownDeclarations), ...known], problems);
  const topology = new Map(merged.map((declaration) => [declaration.key, declaration]));
  return [...groups.values()].map((group) => planQueue(group as [Handler, ...Handler[]], topology, problems));
}

function ownDeclarations({ queue, bindings, settings }: Handler): Declaration[] {
  const origin = { owner: queue.owner, mode: queue.mode };
  const exchangeOrigin = { ...origin, mode: settings.declare };
  return [
    queue,
    ...bindings.flatMap(({ exchange, type, routingKeys = [''], arguments: table }) => [
      exchangeDeclaration(exchange, { type }, type ? 'type' : 'nothing', exchangeOrigin),
      ...routingKeys.map((key) => queueBinding(queue.spec.name, exchange, key, origin, table)),
    ]),
  ];
}

function planQueue(
  handlers: readonly [Handler, ...Handler[]],
  topology: ReadonlyMap<string, Declaration>,
  problems: string[],
): QueuePlan {
  const [first] = handlers;
  const declaration = topology.get(first.queue.key) as QueueDeclaration;
  const { name: queue, arguments: table } = declaration.spec;
  const options = agreedOptions(handlers, problems);
  const lastingKind = table['x-queue-type'] === 'stream' ? 'stream' : 'work';
  const queueKind = declaration.temporary ? 'temporary' : lastingKind;
  const problem: QueueDraft['problem'] = (text) => {
    if (text !== undefined) problems.push(`${first.label}: ${text}`);
  };
  if (options.offset !== undefined && queueKind !== 'stream')
    problem("offset is for stream queues; set type: 'stream' in queueOptions, or remove it");
  if (options.priority !== undefined && queueKind === 'stream')
    problem('priority is not for a stream, whose every consumer gets all messages; remove it');
  if (queueKind === 'work' && !fitsShort(waitQueueName(queue, LONGEST_DELAY_MS)))
    problem("the queue's name leaves no room for those of its wait queues; keep it to 239 bytes");
  const origin = { owner: first.label, mode: first.queue.mode, via: options.republishExchange ?? '' };
  const target = options.poison ?? (queueKind === 'temporary' ? 'log' : { queue: poisonQueueName(queue) });
  if (typeof target === 'object' && 'queue' in target && target.queue === queue)
    problem("poison.queue is the handler's own queue; name another");
  if (typeof target === 'object' && 'exchange' in target && leadsBack(target, handlers))
    problem("poison.exchange leads back to the handler's own queue; name another exchange or routingKey");
  const poison = poisonFor(target, origin);
  const parking = typeof poison === 'string' ? [] : poison.needs;
  const delays = queueKind === 'work' ? [0, ...handlers.flatMap(configuredDelays)] : [];
  // An RPC handler answers its failures, so it rarely parks anything.
  const parksEarly = origin.mode === 'assert' && handlers.some(({ kind }) => kind !== 'rpc');
  const own = handlers.flatMap(ownDeclarations).map((item) => topology.get(item.key) ?? item);
  const waiting = delays.flatMap((delayMs) => waitRoute(queue, delayMs, origin).needs);
  const wayBack = handlers.some(({ sendsToOwnQueue }) => sendsToOwnQueue)
    ? routeInto(queue, origin).needs
    : [];
  const hasSingleActiveConsumer = table['x-single-active-consumer'] === true;
  const keepsOrder = queueKind === 'stream' || hasSingleActiveConsumer;
  const traits: QueueTraits = { batchSize: 0, keepsOrder, hasActiveRole: false };
  const draft = { handlers, spec: declaration.spec, queueKind, options, problem } as const;
  for (const stage of first.stages) Object.assign(traits, stage.plan?.(draft));
  const deferring = traits.defers ? deferredTopology(declaration.spec, origin) : [];
  // By default there is room for a batch in every slot and one more that fills. A stated prefetch holds at least one.
  const batches = first.settings.prefetch === undefined ? options.concurrency + 1 : 1;
  const hasInbox = handlers.every(({ settings }) => settings.inbox && !settings.batch);
  return {
    queue,
    spec: declaration.spec,
    handlers,
    names: handlers.map(({ name }) => name),
    router: new Router(handlers, topology, problems),
    options,
    concurrency: options.concurrency,
    ...traits,
    prefetch: Math.min(Math.max(options.prefetch, batches * traits.batchSize), MAX_PREFETCH),
    ackReserve: hasInbox ? Math.max((options.prefetch - options.concurrency) / 2, 1) : undefined,
    queueKind,
    mayBeQuorum: !declaration.stated || table['x-queue-type'] === 'quorum',
    deadLetters:
      queueKind !== 'stream' &&
      (table['x-dead-letter-exchange'] !== undefined || handlers.some(({ settings }) => settings.deadLetter)),
    deadLetterExchange: table['x-dead-letter-exchange']?.toString(),
    hasDeadLetterKey: table['x-dead-letter-routing-key'] !== undefined,
    goesWhenUnused: declaration.spec.autoDelete || table['x-expires'] !== undefined,
    messageTtlMs: typeof table['x-message-ttl'] === 'number' ? table['x-message-ttl'] : undefined,
    hasSingleActiveConsumer,
    handlerToAnswer: ({ properties }) =>
      (properties.replyTo ? handlers.find(({ kind }) => kind === 'rpc') : undefined) ?? first,
    origin,
    poison,
    declarations: planTopology([...own, ...(parksEarly ? [...parking, ...wayBack] : [])], []),
    onFailure: planTopology([...parking, ...waiting, ...deferring], []),
  };
}

/** A parked message would come round again without a pause, for ever. */
function leadsBack(
  { exchange, routingKey }: { exchange: string; routingKey?: string },
  handlers: readonly Handler[],
): boolean {
  const ways = handlers.flatMap(({ bindings }) => bindings).filter((way) => way.exchange === exchange);
  if (routingKey === undefined) return ways.length > 0;
  return ways.some(
    ({ type, routingKeys = [] }) =>
      type === 'fanout' ||
      routingKeys.some((key) => (type === 'direct' ? key === routingKey : topicMatcher(key)(routingKey))),
  );
}

function configuredDelays({ kind, settings: { retry } }: Handler): readonly number[] {
  return kind === 'rpc' ? [] : delaysInUse(retry);
}

function poisonFor(target: PoisonTarget, origin: SideQueueOrigin): QueuePlan['poison'] {
  if (typeof target === 'string') return target;
  if ('queue' in target)
    return { ...poisonRoute(target.queue, origin), description: `queue "${target.queue}"` };
  // Never created here: with no binding, it could take no message.
  const mode = origin.mode === 'off' ? 'off' : 'check';
  const needs = [exchangeDeclaration(target.exchange, {}, 'nothing', { owner: origin.owner, mode })];
  return { ...target, needs, description: `exchange "${target.exchange}"` };
}

type QueueSettings = QueueLevelOptions & StageOptions & { concurrency: number; prefetch: number };

export const DEFAULT_CONCURRENCY = 10;

/** The options that belong to a queue's one consumer. Its handlers must agree on them. */
function agreedOptions(
  [first, ...others]: readonly [Handler, ...Handler[]],
  problems: string[],
): QueueSettings {
  const options = queueLevel(first);
  for (const other of others) {
    const differing = Object.entries(queueLevel(other))
      .filter(([key, value]) => !isDeepStrictEqual(value, options[key as keyof QueueSettings]))
      .map(([key]) => key);
    if (differing.length === 0) continue;
    const clash = `${first.label} and ${other.label} share queue "${first.queue.spec.name}", but differ in ${differing.join(', ')}`;
    problems.push(`${clash}; give both the same, or give each its own queue`);
  }
  return options;
}

function queueLevel({ settings, queue, stages }: Handler): QueueSettings {
  const ofStages = rulesOf(stages)
    .filter(([, { per }]) => per === 'queue')
    .map(([key, rule]) => [key, rule.normalize ? rule.normalize(settings[key]) : settings[key]]);
  const { concurrency = DEFAULT_CONCURRENCY, prefetch = Math.min(2 * concurrency, MAX_PREFETCH) } = settings;
  return {
    concurrency: Math.min(concurrency, prefetch),
    prefetch,
    poison: settings.poison,
    republishExchange: settings.republishExchange,
    declare: queue.mode,
    autoStart: settings.autoStart ?? true,
    consumerTag: settings.consumerTag,
    priority: settings.priority,
    exclusive: settings.exclusive ?? false,
    offset: settings.offset,
    ...(Object.fromEntries(ofStages) as StageOptions),
  };
}

const SHORTENED_BYTES = 230;

/**
 * Where a replay for a stream's consumer goes, since every reader would get a copy in the stream itself. Its parked
 * messages name this queue. A consumer that parks nothing has none.
 */
export function replayRoute(plan: QueuePlan): QueueRoute | undefined {
  const { queue, queueKind, poison, handlers, origin } = plan;
  if (queueKind !== 'stream' || typeof poison === 'string') return undefined;
  const { serviceName, name: handler } = handlers[0]!;
  const whole = [queue, 'replay', serviceName, handler].filter(Boolean).join('.');
  const digest = (): string => createHash('sha256').update(whole).digest('hex').slice(0, 16);
  const name = fitsShort(whole) ? whole : `${cutToBytes(whole, SHORTENED_BYTES)}.${digest()}`;
  const route = routeInto(name, origin);
  return { ...route, needs: [queueDeclaration(name, undefined, origin), ...route.needs] };
}

export function isReplayQueueOf(stream: string, name: string): boolean {
  return name.startsWith(cutToBytes(`${stream}.replay.`, SHORTENED_BYTES));
}

/** The queue where a handler's failed messages go, if they go to a queue. */
export function plannedPoisonQueue({ poison }: QueuePlan): string | undefined {
  const target = typeof poison === 'string' ? undefined : poison.needs.find(({ kind }) => kind === 'queue');
  return target?.kind === 'queue' ? target.spec.name : undefined;
}
