import type { ExchangeSpec, QueueSpec } from '../port.js';
import {
  type Declaration,
  exchangeDeclaration,
  type Origin,
  queueBinding,
  queueDeclaration,
  type QueueDeclaration,
} from './declaration.js';

// The names and arguments of wait and poison queues are a storage format: they never change.

/** A way into a queue, and what must exist before it is used. */
export interface QueueRoute {
  readonly queue: string;
  readonly exchange: string;
  readonly routingKey: string;
  /** A wait or poison queue comes first. */
  readonly needs: readonly Declaration[];
}

/** `via` is the `republishExchange`, or `''` for the default exchange. */
export interface SideQueueOrigin extends Origin {
  readonly via: string;
}

const DELAY_STEPS = [100, 120, 150, 180, 200, 250, 300, 360, 400, 500, 600, 700, 800, 900, 1000];

/** Rounds an ad hoc delay up, by at most a quarter from 100 ms, so that wait queues stay few. */
export function ladderDelay(delayMs: number): number {
  if (delayMs <= 0) return 0;
  let scale = 1;
  while (delayMs > 1000 * scale) scale *= 10;
  return scale * (DELAY_STEPS.find((step) => step * scale >= delayMs) ?? 1000);
}

export const waitQueueName = (queue: string, delayMs: number): string => `${queue}.wait.${delayMs}`;
export const waitDelayOf = ({ spec }: QueueDeclaration): number => Number(spec.arguments['x-message-ttl']);
export const waitTargetOf = ({ spec }: QueueDeclaration): string =>
  String(spec.arguments['x-dead-letter-routing-key']);
export const poisonQueueName = (queue: string): string => `${queue}.poison`;

/** The argument by which a consumer tells the management API of a poison queue that has not the default name. */
export const POISON_QUEUE_ARGUMENT = 'warren-poison-queue';

/** The argument of a consumer by which `fairBy` reads ahead, so that the status does not count its instance twice. */
export const READ_AHEAD_ARGUMENT = 'warren-read-ahead';

/** The way into a queue that someone else declares. */
export function routeInto(queue: string, origin: SideQueueOrigin): QueueRoute {
  const { via } = origin;
  const needs =
    via === ''
      ? []
      : [
          exchangeDeclaration(via, { type: 'direct' }, 'type', origin),
          queueBinding(queue, via, queue, origin),
        ];
  return { queue, exchange: via, routingKey: queue, needs };
}

export function poisonRoute(name: string, origin: SideQueueOrigin): QueueRoute {
  const route = routeInto(name, origin);
  const poison = { ...queueDeclaration(name, undefined, origin), role: 'poison' as const };
  return { ...route, needs: [poison, ...route.needs] };
}

/** The way into `queue` after a wait. One queue for each delay, since messages expire only at a queue's head. */
export function waitRoute(queue: string, delayMs: number, origin: SideQueueOrigin): QueueRoute {
  const back = routeInto(queue, origin);
  if (delayMs === 0) return back;
  const route = routeInto(waitQueueName(queue, delayMs), origin);
  const table = {
    'x-message-ttl': delayMs,
    'x-dead-letter-exchange': origin.via,
    'x-dead-letter-routing-key': queue,
    // Without both of these, a quorum queue may lose a message while it dead-letters it.
    'x-dead-letter-strategy': 'at-least-once',
    'x-overflow': 'reject-publish',
  };
  const wait = queueDeclaration(route.queue, { arguments: table }, origin);
  return { ...route, needs: [{ ...wait, stated: undefined, role: 'wait' }, ...route.needs, ...back.needs] };
}

/** How many queues hold the messages that `fairBy` has moved aside. The number and the names are a storage format. */
export const DEFERRED_QUEUES = 8;

const DEFERRED_SUFFIX = /\.deferred\.[0-7]$/;
const DEFERRED_SUFFIX_LENGTH = '.deferred.0'.length;

export function deferredQueueNames(queue: string): string[] {
  return Array.from({ length: DEFERRED_QUEUES }, (_, index) => `${queue}.deferred.${index}`);
}

/** The work queue that a queue of this name would hold deferred messages for. */
export function deferredQueueOwner(name: string): string | undefined {
  return DEFERRED_SUFFIX.test(name) ? name.slice(0, -DEFERRED_SUFFIX_LENGTH) : undefined;
}

/** Which of the deferred queues of `queue` a message with this routing key was sent to, if any. */
export function deferredIndexOf(queue: string, routingKey: string): number | undefined {
  const mayBe = routingKey.length === queue.length + DEFERRED_SUFFIX_LENGTH;
  return mayBe && deferredQueueOwner(routingKey) === queue ? Number(routingKey.at(-1)) : undefined;
}

/** A policy may limit a deferred queue's length or its messages' age, and neither may lose what `work` would have kept. */
export function deferredQueue(name: string, work: QueueSpec, origin: Origin): QueueDeclaration {
  const stated = work.arguments;
  const deadLetters = stated['x-dead-letter-exchange'] !== undefined && {
    'x-dead-letter-exchange': stated['x-dead-letter-exchange'],
    'x-dead-letter-routing-key': stated['x-dead-letter-routing-key'] ?? work.name,
    'x-dead-letter-strategy': 'at-least-once',
  };
  const table = { 'x-overflow': 'reject-publish', ...deadLetters };
  return { ...queueDeclaration(name, { arguments: table }, origin), stated: undefined };
}

export function deferredRoute(name: string, work: QueueSpec, origin: SideQueueOrigin): QueueRoute {
  const route = routeInto(name, origin);
  return { ...route, needs: [deferredQueue(name, work, origin), ...route.needs] };
}

/** The exchange that is bound to the deferred queues of `queue`, and goes with the last of them. It carries no message. */
export const deferredMarkerName = (queue: string): string => `${queue}.warren-fair`;

/** The deferred queues and, where the app may create it, the marker by which instances without `fairBy` find them. */
export function deferredTopology(work: QueueSpec, origin: SideQueueOrigin): Declaration[] {
  const names = deferredQueueNames(work.name);
  const queues = names.flatMap((name) => deferredRoute(name, work, origin).needs);
  if (origin.mode !== 'assert') return queues;
  const marker = deferredMarkerName(work.name);
  return [
    ...queues,
    exchangeDeclaration(marker, { type: 'fanout', internal: true, autoDelete: true }, 'type', origin),
    ...names.map((name) => queueBinding(name, marker, '', origin)),
  ];
}

// Instances of different releases agree on one active consumer through the names of the lock and standby queues, so
// those never change. Neither queue ever holds a message.

const CLASSIC = { 'x-queue-type': 'classic' } as const;

/** The connection that has declared this exclusive queue is the only one that may consume from `queue`. */
export function orderLockQueue(queue: string): QueueSpec {
  const name = `${queue}.order-lock`;
  return { name, durable: false, exclusive: true, autoDelete: false, arguments: CLASSIC };
}

const STANDBY_SUFFIX = '.order-standby';

export function isStandbyQueue(name: string): boolean {
  return name.endsWith(STANDBY_SUFFIX);
}

/** Each instance that stands by for `queue` consumes from this one. RabbitMQ 4.3 refuses it unless it is durable. */
export function standbyQueue(queue: string): QueueSpec {
  const name = queue + STANDBY_SUFFIX;
  return { name, durable: true, exclusive: false, autoDelete: true, arguments: CLASSIC };
}

// The signal queues hold no message of the user's. They tell other processes something about a work queue, so their
// names and arguments never change. RabbitMQ 4.3 refuses a shared queue that is not durable.

const HOUR_MS = 3_600_000;

/** Each instance in which a handler of `queue` is failing consumes from this one, which goes with the last of them. */
export function failingFlagQueue(queue: string): QueueSpec {
  const name = `${queue}.warren-failing`;
  return { name, durable: true, exclusive: false, autoDelete: true, arguments: CLASSIC };
}

/** Holds a token for each process that has died, within the last hour, with redelivered messages of a classic `queue`. */
export function crashTallyQueue(queue: string): QueueSpec {
  const name = `${queue}.warren-crashes`;
  const table = { ...CLASSIC, 'x-message-ttl': HOUR_MS };
  return { name, durable: true, exclusive: false, autoDelete: false, arguments: table };
}

const PAUSE_SUFFIX = '.warren-pause';

/** The argument in which the switch of a paused queue says who, when and why, for the management API. */
export const PAUSE_ARGUMENT = 'warren-pause';

/** The exchange whose type says whether `queue` is paused for every instance. */
export function pauseSwitch(queue: string, isPaused: boolean): ExchangeSpec {
  const flags = { durable: true, internal: false, autoDelete: false };
  return { name: queue + PAUSE_SUFFIX, type: isPaused ? 'fanout' : 'direct', ...flags, arguments: {} };
}

/** The queue that this exchange pauses, if it does. */
export function queuePausedBy({ name, type }: Pick<ExchangeSpec, 'name' | 'type'>): string | undefined {
  return type === 'fanout' && name.endsWith(PAUSE_SUFFIX) ? name.slice(0, -PAUSE_SUFFIX.length) : undefined;
}

/** Exists while `queue` is paused, and holds one message that says who, when and why. */
export function pauseNoteQueue(queue: string): QueueSpec {
  return {
    name: queue + PAUSE_SUFFIX,
    durable: true,
    exclusive: false,
    autoDelete: false,
    arguments: CLASSIC,
  };
}

/** The connection that has declared this exclusive queue is the only one that may pause or resume `queue`. */
export function pauseLockQueue(queue: string): QueueSpec {
  const name = `${queue}.pause-lock`;
  return { name, durable: false, exclusive: true, autoDelete: false, arguments: CLASSIC };
}

export function isSignalQueue(name: string): boolean {
  return /\.warren-(failing|crashes|pause|key)$/.test(name);
}

/** The broker deletes a marker that no instance has checked for two weeks. */
const MARKER_EXPIRES_MS = 14 * 86_400_000;

/** An empty queue with a name of the broker's choice, by which the outbox recognises a virtual host. */
export const MARKER_QUEUE: QueueSpec = {
  name: '',
  durable: true,
  exclusive: false,
  autoDelete: false,
  arguments: { ...CLASSIC, 'x-expires': MARKER_EXPIRES_MS },
};

export function isMarkerQueue(queue: Pick<QueueSpec, 'name'> & Partial<QueueSpec>): boolean {
  return queue.name.startsWith('amq.') && queue.arguments?.['x-expires'] === MARKER_EXPIRES_MS;
}
