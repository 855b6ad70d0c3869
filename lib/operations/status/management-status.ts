import {
  deferredQueueNames,
  deferredQueueOwner,
  failingFlagQueue,
  isMarkerQueue,
  isSignalQueue,
  isStandbyQueue,
  poisonQueueName,
  standbyQueue,
} from '../../broker/topology/side-queues.js';
import { isReplayQueueOf } from '../../consuming/handlers/queue-plan.js';
import type { AppQueue } from './app-queues.js';
import { ALARMS_UNKNOWN, failingHandler, holdsBacklog, missingQueue } from './findings.js';
import type { ListedConsumer, ListedQueue, ManagementApi } from './management-api.js';
import { checkPolicies, type QueueRole } from './policy-checks.js';
import { movementOf } from './queue-history.js';
import { delayOf, parseWaitQueue, poisonQueueOwner } from './queue-names.js';
import { QueueSettings } from './queue-settings.js';
import { readyCounts, statusOf, STREAM_COUNTS } from './ranking.js';
import type { Finding, QueueReading, Status, StatusSource } from './status.js';

/** Each history takes a request of its own. */
const MAX_HISTORIES = 50;
const UNAVAILABLE_STATES = ['down', 'crashed', 'stopped', 'minority'];

type PolicyCheck = (queue: ListedQueue, role: QueueRole, workQueue: string) => Finding[];

/** The status of a vhost's queues through the management API, with the settings that can lose messages. */
export class ManagementStatus implements StatusSource {
  /** `app` narrows the status to an app's queues, and names their handlers and poison queues. */
  constructor(
    private readonly api: ManagementApi,
    private readonly app?: readonly AppQueue[],
  ) {}

  async read(): Promise<Status> {
    const [all, { version, keepsRates }, pauses, alarms] = await Promise.all([
      this.api.queues(),
      this.api.broker(),
      this.api.pauses(),
      this.api.alarms(),
    ]);
    const needsOperatorPolicies = all.some(({ policy, operator_policy: operator }) => policy && operator);
    const operatorPolicies = needsOperatorPolicies ? await this.api.operatorPolicies() : undefined;
    const majorVersion = parseInt(version ?? '');
    const check: PolicyCheck = (queue, role, workQueue) => [
      ...availability(queue, workQueue),
      // A stream is meant to drop its oldest messages.
      ...(queue.type === 'stream'
        ? []
        : checkPolicies(new QueueSettings(queue, operatorPolicies, majorVersion), role, workQueue)),
    ];

    // An exclusive queue lives and dies with one connection.
    const queues = all.filter(({ exclusive }) => !exclusive);
    const byName = new Map(queues.map((queue) => [queue.name, queue]));
    const waitQueues = new Map<string, ListedQueue[]>();
    for (const queue of queues) {
      const owner = waitQueueOwner(queue);
      if (owner !== undefined) waitQueues.set(owner, [...(waitQueues.get(owner) ?? []), queue]);
    }
    // A queue's own count has cancelled consumers too, and those by which `fairBy` reads ahead.
    const isOvercounted = (name: string): boolean =>
      Boolean(pauses?.has(name)) || byName.has(deferredQueueNames(name)[0]!);
    const needsConsumers = queues.some(({ name, consumers }) => consumers && isOvercounted(name));
    const attached = needsConsumers || !this.app ? await this.api.consumers() : undefined;
    const readings = (this.app ?? workQueuesOf(queues, byName, attached ?? [])).map((queue) =>
      readingOf(queue, byName, waitQueues.get(queue.name) ?? [], check),
    );
    const withPauseAndConsumers = (reading: QueueReading): QueueReading => {
      const { name, consumers: counted } = reading.queue;
      const paused = pauses?.get(name);
      if (!isOvercounted(name)) return reading;
      const consumers = counted && attached ? attached.filter(({ queue }) => queue === name).length : counted;
      return { ...reading, queue: { ...reading.queue, ...(paused && { paused }), consumers } };
    };
    const uncounted = queues.filter(({ messages }) => messages === undefined).length;
    const notes = ["The management API's counts and policies are a few seconds old."];
    if (uncounted > 0)
      notes.push(`The broker has no counts yet for ${uncounted} of its queues: they are new or down.`);
    if (queues.some(({ messages, consumers }) => messages !== undefined && consumers === undefined))
      notes.push(
        'The broker collects no statistics, so consumers are not counted. Over AMQP, --app counts them.',
      );
    if (!keepsRates)
      notes.push('The broker tells no message rates, so it is not known whether a backlog moves.');
    if (!alarms) notes.push(ALARMS_UNKNOWN);
    const watched = keepsRates ? await this.withMovement(readings, notes) : readings;
    return statusOf('management', watched.map(withPauseAndConsumers), notes, this.api.clock.now(), alarms);
  }

  /** Adds the broker's history of the largest backlogs, and a note about those that it has none of. */
  private async withMovement(readings: QueueReading[], notes: string[]): Promise<QueueReading[]> {
    const backlogs = readings.map(({ queue }) => queue).filter((queue) => queue.ready || holdsBacklog(queue));
    const largest = new Set(backlogs.sort((a, b) => b.ready! - a.ready!).slice(0, MAX_HISTORIES));
    let unknown = backlogs.length;
    const watch = async (reading: QueueReading): Promise<QueueReading> => {
      const { queue } = reading;
      // Deferred messages are delivered from other queues, so the work queue's own history would mislead.
      const history = largest.has(queue) && !queue.deferred && (await this.api.history(queue.name));
      if (!history) return reading;
      unknown--;
      return { ...reading, queue: { ...queue, ...movementOf(history, this.api.clock.now()) } };
    };
    const watched = await Promise.all(readings.map(watch));
    if (unknown > 0)
      notes.push(`For ${unknown} of the queues with a backlog, it is not known whether that moves.`);
    return watched;
  }
}

/** A name alone could be a coincidence, so the queue must also lead back to that work queue. */
function waitQueueOwner({ name, arguments: table }: ListedQueue): string | undefined {
  const owner = parseWaitQueue(name)?.queue;
  return owner !== undefined && table?.['x-dead-letter-routing-key'] === owner ? owner : undefined;
}

/** Every queue that is no wait, poison or deferred queue, and those that are gone but left messages in one. */
function workQueuesOf(
  queues: readonly ListedQueue[],
  byName: ReadonlyMap<string, ListedQueue>,
  consumers: readonly ListedConsumer[],
): AppQueue[] {
  const stated = new Map(
    consumers.flatMap(({ queue, poisonQueue }) => (poisonQueue ? [[queue, poisonQueue]] : [])),
  );
  const poisonQueues = new Set(stated.values());
  const streams = queues.filter(({ type }) => type === 'stream');
  const names = new Set<string>();
  for (const queue of queues) {
    if (isStandbyQueue(queue.name) || isSignalQueue(queue.name) || isMarkerQueue(queue)) continue;
    // A stream counts only if it parks messages. Its default poison queue adds it below.
    if (queue.type === 'stream' && !stated.has(queue.name)) continue;
    if (!queue.messages && streams.some(({ name }) => isReplayQueueOf(name, queue.name))) continue;
    // A poison queue whose own handler parks messages is a work queue too.
    if (poisonQueues.has(queue.name) && !stated.has(queue.name) && !byName.has(poisonQueueName(queue.name)))
      continue;
    const owner = waitQueueOwner(queue) ?? poisonQueueOwner(queue.name) ?? deferredQueueOwner(queue.name);
    if (owner === undefined) names.add(queue.name);
    else if (queue.messages || byName.has(owner)) names.add(owner);
  }
  return [...names].map((name) => {
    const poisonQueue =
      stated.get(name) ?? (byName.has(poisonQueueName(name)) ? poisonQueueName(name) : null);
    return { name, handlers: [], poisonQueue, waitQueues: [] };
  });
}

function readingOf(
  { name, handlers, poisonQueue, patienceMs }: AppQueue,
  byName: ReadonlyMap<string, ListedQueue>,
  waitQueues: readonly ListedQueue[],
  check: PolicyCheck,
): QueueReading {
  const work = byName.get(name);
  const standby = byName.get(standbyQueue(name).name)?.consumers;
  const poison = poisonQueue === null ? undefined : byName.get(poisonQueue);
  const deferred = deferredQueueNames(name).flatMap((side) => byName.get(side) ?? []);
  const held = deferred.reduce((sum, side) => sum + (side.messages_unacknowledged ?? 0), 0);
  const queue = {
    name,
    handlers,
    consumers: work?.consumers ?? null,
    ...(standby ? { standby } : {}),
    ...(work?.type === 'stream'
      ? STREAM_COUNTS
      : readyCounts(
          work?.messages_ready ?? null,
          deferred.map((side) => side.messages_ready ?? null),
        )),
    unacked: work?.messages_unacknowledged === undefined ? null : work.messages_unacknowledged + held,
    // `messages` includes those that a reader holds, and in a stream those that were dealt with long ago.
    parked: poisonQueue === null || poison?.type === 'stream' ? null : poison ? (poison.messages ?? null) : 0,
    poisonQueue,
    waitQueues: waitQueues.map((wait) => ({
      name: wait.name,
      delayMs: delayOf(wait.name),
      messages: wait.messages ?? null,
    })),
  };
  const findings = [
    ...(work ? check(work, 'work', name) : [missingQueue(name)]),
    ...failingHandler(name, byName.get(failingFlagQueue(name).name)?.consumers),
    ...(poison ? check(poison, 'poison', name) : []),
    ...deferred.flatMap((side) => check(side, 'work', name)),
    ...waitQueues.flatMap((wait) => check(wait, 'wait', name)),
  ];
  return { queue, findings, patienceMs };
}

function availability({ name: on, state = '', messages }: ListedQueue, queue: string): Finding[] {
  if (UNAVAILABLE_STATES.includes(state)) {
    const problem = `"${on}" is in the state "${state}", so it takes and gives no messages.`;
    const remedy = 'Start the nodes that host it: rabbitmqctl cluster_status names them.';
    return [{ severity: 'critical', kind: 'unavailable', queue, on, problem, remedy }];
  }
  if (messages !== undefined) return [];
  const problem = `The management API has no counts for "${on}".`;
  const remedy = 'Look again in a few seconds, or use --app without the API.';
  return [{ severity: 'warning', kind: 'unreadable', queue, on, problem, remedy }];
}
