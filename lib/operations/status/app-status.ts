import type { QueueStatus } from '../../broker/port.js';
import { deferredQueueNames, failingFlagQueue, standbyQueue } from '../../broker/topology/side-queues.js';
import { hasCode } from '../../primitives/errors.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { AlarmProbe } from './alarm-probe.js';
import { type AppQueue, appQueues } from './app-queues.js';
import { ALARMS_UNKNOWN, failingHandler, missingQueue } from './findings.js';
import { delayOf, parseWaitQueue } from './queue-names.js';
import { readyCounts, statusOf, STREAM_COUNTS } from './ranking.js';
import type { Finding, QueueReading, Status, StatusSource } from './status.js';

const LIMITS =
  'Policies, unacknowledged messages and the wait queues of delays that other processes chose are visible only through the management API.';
const FAIR_CONSUMERS =
  'The consumers of a queue with fairBy are the instances that read its deferred queues. Only the management API counts other clients beside them.';

/** The broker logs an error for each check of a missing queue, and most wait queues do not exist until needed. */
const RECHECK_MISSING_MS = 60_000;
/** How long a poison queue that another process is reading keeps the count that it had before. */
const REMEMBER_PARKED_MS = 120_000;

/** The status of the queues that an app consumes, over AMQP alone. Keep one instance, and poll it. */
export class AppStatus implements StatusSource {
  private readonly missingSince = new Map<string, number>();
  private readonly lastParked = new Map<string, { count: number; at: number }>();
  private reading: Promise<Status> | undefined;

  /** `queues` replaces the host's own, for a command that has loaded an app without starting it. */
  constructor(
    private readonly host: Pick<
      ExtensionHost,
      'topology' | 'clock' | 'poison' | 'pauses' | 'queues' | 'monitor'
    >,
    private readonly queues?: readonly AppQueue[],
    private readonly probe?: AlarmProbe,
  ) {}

  /** Callers that overlap share one reading, so that a slow broker is not asked ever more. */
  read(): Promise<Status> {
    return (this.reading ??= this.readAll().finally(() => (this.reading = undefined)));
  }

  private async readAll(): Promise<Status> {
    const queues = this.queues ?? appQueues(this.host.queues);
    const declared = new Set(this.host.topology.declaredQueues());
    // This process has just made these, so an earlier look that missed them no longer holds.
    for (const { queue, state, failing } of this.host.monitor.status().consumers) {
      if (state === 'standby') declared.add(standbyQueue(queue).name);
      if (failing) declared.add(failingFlagQueue(queue).name);
    }
    const waitQueues = new Map(queues.map(({ name, waitQueues: planned }) => [name, new Set(planned)]));
    for (const name of declared) waitQueues.get(parseWaitQueue(name)?.queue ?? '')?.add(name);
    // Work queues may share a poison queue, which is then counted once.
    const counts = new Map<string, Promise<QueueCount>>();
    const countSideQueue = (name: string): Promise<QueueCount> => {
      const count = counts.get(name) ?? this.countIfCreated(name, declared.has(name));
      counts.set(name, count);
      return count;
    };
    const readings = queues.map((queue) =>
      this.readOne({ ...queue, waitQueues: [...(waitQueues.get(queue.name) ?? [])] }, countSideQueue),
    );
    const [read, alarms = null] = await Promise.all([
      Promise.all(readings),
      this.probe?.read(queues[0]?.republishExchange ?? ''),
    ]);
    const notes = alarms ? [LIMITS] : [LIMITS, ALARMS_UNKNOWN];
    if (read.some(({ queue }) => queue.deferred !== undefined)) notes.push(FAIR_CONSUMERS);
    return statusOf('app', read, notes, this.host.clock.now(), alarms);
  }

  private async readOne(
    { name, handlers, poisonQueue, waitQueues, hasActiveRole, isStream }: AppQueue,
    countSideQueue: (name: string) => Promise<QueueCount>,
  ): Promise<QueueReading> {
    const [work, poison, waits] = await Promise.all([
      countQueue(this.host, name),
      poisonQueue === null ? undefined : countSideQueue(poisonQueue),
      Promise.all(waitQueues.map(async (queue) => ({ queue, count: await countSideQueue(queue) }))),
    ]);
    const standby = hasActiveRole ? await countSideQueue(standbyQueue(name).name) : undefined;
    const deferred = (await this.mayDefer(name, countSideQueue))
      ? await countDeferred(name, countSideQueue)
      : [];
    const paused = await this.host.pauses.read(name);
    const findings = work === 'missing' ? [missingQueue(name)] : [];
    const flag = await countSideQueue(failingFlagQueue(name).name);
    if (typeof flag === 'object') findings.push(...failingHandler(name, flag.consumerCount));
    const all = [{ queue: name, count: work }, { queue: poisonQueue ?? '', count: poison }, ...waits];
    const forbidden = all.find(({ count }) => count === 'forbidden');
    if (forbidden) findings.push(unreadable(name, forbidden.queue));
    const parked = typeof poison === 'object' ? this.withHeld(poison) : poison === 'missing' ? 0 : null;
    if (typeof poison === 'object' && poison.consumerCount > 0) findings.push(beingRead(name, poison.name));
    const queue = {
      name,
      handlers,
      // Over AMQP, the broker says of every stream that it has no consumer.
      consumers: typeof work === 'object' && !isStream ? consumersOf(work, deferred) : null,
      ...(typeof standby === 'object' && standby.consumerCount > 0 && { standby: standby.consumerCount }),
      ...(paused && { paused }),
      ...(isStream ? STREAM_COUNTS : readyCounts(readyIn(work), deferred.map(readyIn))),
      unacked: null,
      parked,
      poisonQueue,
      ...(poison === 'missing' && { isPoisonQueueMissing: true as const }),
      waitQueues: waits
        .filter(({ count }) => count !== 'missing')
        .map(({ queue: wait, count }) => ({ name: wait, delayMs: delayOf(wait), messages: readyIn(count) })),
    };
    return { queue, findings };
  }

  /** A running app keeps the deferred queues that it uses or has found, and so need not ask for missing ones. */
  private async mayDefer(queue: string, count: (name: string) => Promise<QueueCount>): Promise<boolean> {
    const names = deferredQueueNames(queue);
    if (this.queues) return typeof (await count(names[0]!)) === 'object';
    return names.some((name) => this.host.topology.keepsQueue(name));
  }

  /** For a queue that is created on first use. Once found missing, it is left alone for a minute. */
  private async countIfCreated(queue: string, isDeclaredHere: boolean): Promise<QueueCount> {
    const since = this.missingSince.get(queue) ?? -Infinity;
    if (!isDeclaredHere && this.host.clock.elapsed() - since < RECHECK_MISSING_MS) return 'missing';
    const count = await countQueue(this.host, queue);
    if (count === 'missing') this.missingSince.set(queue, this.host.clock.elapsed());
    else this.missingSince.delete(queue);
    return count;
  }

  /** AMQP counts only ready messages. This adds those that a look or a replay holds, so that no alert clears. */
  private withHeld({ name, messageCount, consumerCount }: QueueStatus): number {
    const last = this.lastParked.get(name);
    const ownScan = this.host.poison.scans.stillParked(name);
    if (ownScan === undefined && messageCount === 0 && consumerCount > 0)
      return last && this.host.clock.elapsed() - last.at < REMEMBER_PARKED_MS ? last.count : 0;
    const count = Math.max(messageCount, ownScan ?? 0);
    this.lastParked.set(name, { count, at: this.host.clock.elapsed() });
    return count;
  }
}

const readyIn = (count: QueueCount): number | null => (typeof count === 'object' ? count.messageCount : null);

async function countDeferred(
  queue: string,
  count: (name: string) => Promise<QueueCount>,
): Promise<QueueStatus[]> {
  return (await Promise.all(deferredQueueNames(queue).map(count))).filter((one) => typeof one === 'object');
}

/**
 * An instance with `fairBy` reads ahead with further consumers of the work queue, but has only one on each deferred
 * queue. A cancelled consumer is counted while it holds a message, so the lowest count is the true one.
 */
function consumersOf(work: QueueStatus, deferred: readonly QueueStatus[]): number {
  return Math.min(work.consumerCount, ...deferred.flatMap(({ consumerCount }) => consumerCount || []));
}

function unreadable(queue: string, on: string): Finding {
  const problem = `This account may not check "${on}", so its messages are not counted.`;
  const remedy = 'Use an account that has a permission on the queue.';
  return { severity: 'critical', kind: 'unreadable', queue, on, problem, remedy };
}

function beingRead(queue: string, on: string): Finding {
  const problem = `"${on}" has a consumer, such as a running replay, so more may be parked than is counted.`;
  const remedy = 'Look again when it has finished, or use the management API, which counts held messages.';
  return { severity: 'warning', kind: 'being-read', queue, on, problem, remedy };
}

type QueueCount = QueueStatus | 'missing' | 'forbidden';

/** Counts a queue with a passive declare, which changes nothing. */
export async function countQueue(host: Pick<ExtensionHost, 'topology'>, queue: string): Promise<QueueCount> {
  try {
    return await host.topology.checkQueue(queue);
  } catch (error) {
    if (hasCode(error, 'NOT_FOUND')) return 'missing';
    if (hasCode(error, 'ACCESS_REFUSED')) return 'forbidden';
    throw error;
  }
}
