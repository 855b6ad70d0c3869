import { poisonQueueName } from '../../broker/topology/side-queues.js';
import { plannedPoisonQueue, type QueuePlan } from '../../consuming/handlers/queue-plan.js';
import type { ParkedMessage } from '../../poison/parked-message.js';
import { PREVIEW_BYTES, viewOf } from '../../poison/parked-views.js';
import type { PoisonProgress } from '../../poison/poison-options.js';
import { searchMessage } from '../../poison/search-message.js';
import { Semaphore } from '../../primitives/async.js';
import { hasCode } from '../../primitives/errors.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import { countQueue } from '../status/app-status.js';
import type { Status, WorkQueueStatus } from '../status/status.js';
import type { Place } from './search-results.js';
import { listed } from './search-wording.js';
import type { Search } from './search.js';

interface ParkingQueue {
  readonly name: string;
  readonly poisonQueue: string | null;
  readonly republishExchange?: string;
}

export const parkingQueues = (plans: readonly QueuePlan[]): ParkingQueue[] =>
  plans.map((plan) => ({
    name: plan.queue,
    poisonQueue: plannedPoisonQueue(plan) ?? null,
    republishExchange: plan.options.republishExchange,
  }));

export interface SearchedBroker {
  readonly host: ExtensionHost;
  readonly status: Status;
  /** The app's queues, if an app is known. The status leaves out temporary queues, which can park messages too. */
  readonly ofApp: readonly ParkingQueue[];
  /** Why this poison queue cannot be read now, if the caller knows. */
  readonly obstacle?: (poisonQueue: string) => string | undefined;
}

/** Each scan holds a batch of messages in memory. */
const SCANS_AT_ONCE = 4;

/** Searches each poison queue once, the smallest first, and names the messages that AMQP does not let anyone look at. */
export async function searchBroker(search: Search, broker: SearchedBroker): Promise<void> {
  const { queues } = broker.status;
  passOverQueues(search, queues);
  const ofStatus = queues.toSorted((a, b) => (a.parked ?? 0) - (b.parked ?? 0));
  const sharers = new Map<string, Set<string>>();
  for (const { name, poisonQueue } of [...ofStatus, ...broker.ofApp])
    if (poisonQueue) sharers.set(poisonQueue, (sharers.get(poisonQueue) ?? new Set<string>()).add(name));

  const scans = new Semaphore(SCANS_AT_ONCE);
  const searches = [...sharers].map(([poisonQueue, names]) => {
    const place = search.addPlace('parked', poisonQueue);
    const work = (): Promise<void> => searchPoisonQueue(search, place, [...names], broker);
    return scans.run(() => search.visit(place, `The poison queue "${poisonQueue}"`, work));
  });
  await Promise.all(searches);
}

async function searchPoisonQueue(
  search: Search,
  place: Place,
  queues: readonly string[],
  { host, ofApp, obstacle }: SearchedBroker,
): Promise<void> {
  const poisonQueue = place.name;
  const owner = queues.find((name) => poisonQueueName(name) === poisonQueue) ?? queues[0]!;
  const reason = obstacle?.(poisonQueue);
  if (reason !== undefined) throw new Error(reason);
  let foreign = 0;
  const see = (message: ParkedMessage, isOwners: boolean): void => {
    const queue = queues.find((name) => name === message.queue) ?? (isOwners ? owner : undefined);
    if (queue === undefined) {
      foreign++;
      return;
    }
    const match = search.noted(searchMessage(message, search.text));
    if (!match) return;
    search.found(place, () => {
      const view = viewOf(message, PREVIEW_BYTES, search.text.redactor);
      return { kind: 'parked', match, queue, poisonQueue, message: view };
    });
  };
  const onProgress = (progress: PoisonProgress): void => {
    if (!search.signal.aborted) Object.assign(place, progress, { state: 'searching' });
  };
  const republishExchange = ofApp.find(({ name }) => name === owner)?.republishExchange;
  try {
    await host.poison.survey(
      owner,
      { poisonQueue, republishExchange, signal: search.signal, onProgress },
      see,
    );
  } catch (error) {
    // A poison queue is created for the first message that fails.
    if (!hasCode(error, 'NOT_FOUND') || (await countQueue(host, poisonQueue)) !== 'missing') throw error;
  }
  if (foreign > 0)
    search.passOver(`${foreign} of the messages in "${poisonQueue}"`, "They failed in another app's queues");
}

function passOverQueues(search: Search, queues: readonly WorkQueueStatus[]): void {
  const counts = (countOf: (queue: WorkQueueStatus) => number | null): string => {
    const filled = queues.filter(countOf).sort((a, b) => countOf(b)! - countOf(a)!);
    return filled.length === 0
      ? ''
      : `, now in ${listed(filled.map((queue) => `"${queue.name}" (${countOf(queue)})`))}`;
  };
  search.passOver(
    `Messages that are ready or being handled${counts(({ ready, unacked }) => (ready ?? 0) + (unacked ?? 0))}`,
    'RabbitMQ cannot show them without taking them from their consumers',
  );
  search.passOver(
    `Messages that wait for a retry or a delay${counts(({ waiting }) => waiting)}`,
    'Reading a wait queue would disturb their timing',
  );
  const unparked = queues.filter(({ handlers, poisonQueue }) => handlers.length > 0 && poisonQueue === null);
  const names = listed(unparked.map(({ name }) => `"${name}"`));
  if (names) search.passOver(`Messages that failed in ${names}`, 'They go to no poison queue that is known');
}
