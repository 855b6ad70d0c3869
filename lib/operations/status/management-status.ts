import {
  failingFlagQueue,
  isMarkerQueue,
  isSignalQueue,
  isStandbyQueue,
  poisonQueueName,
  standbyQueue,
} from '../../broker/topology/side-queues.js';
import type { AppQueue } from './app-status.js';
import type { ListedQueue, ManagementApi } from './management-api.js';
import { checkPolicies, type QueueRole, QueueSettings } from './policy-checks.js';
import {
  delayOf,
  failingHandler,
  type Finding,
  missingQueue,
  parseWaitQueue,
  poisonQueueOwner,
  type QueueReading,
  type Status,
  statusOf,
  type StatusSource,
} from './status.js';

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
    const [all, version] = await Promise.all([this.api.queues(), this.api.brokerVersion()]);
    const needsOperatorPolicies = all.some(({ policy, operator_policy: operator }) => policy && operator);
    const operatorPolicies = needsOperatorPolicies ? await this.api.operatorPolicies() : undefined;
    const majorVersion = parseInt(version ?? '');
    const check: PolicyCheck = (queue, role, workQueue) => [
      ...availability(queue, workQueue),
      ...checkPolicies(new QueueSettings(queue, operatorPolicies), role, workQueue, majorVersion),
    ];

    // An exclusive queue lives and dies with one connection, and reading a stream takes nothing from it.
    const queues = all.filter(({ exclusive, type }) => !exclusive && type !== 'stream');
    const byName = new Map(queues.map((queue) => [queue.name, queue]));
    const waitQueues = new Map<string, ListedQueue[]>();
    for (const queue of queues) {
      const owner = waitQueueOwner(queue);
      if (owner !== undefined) waitQueues.set(owner, [...(waitQueues.get(owner) ?? []), queue]);
    }
    const readings = (this.app ?? workQueuesOf(queues, byName)).map((queue) =>
      readingOf(queue, byName, waitQueues.get(queue.name) ?? [], check),
    );
    const uncounted = queues.filter(({ messages }) => messages === undefined).length;
    const notes = ["The management API's counts and policies are a few seconds old."];
    if (uncounted > 0)
      notes.push(`The broker has no counts yet for ${uncounted} of its queues: they are new or down.`);
    if (queues.some(({ messages, consumers }) => messages !== undefined && consumers === undefined))
      notes.push(
        'The broker collects no statistics, so consumers are not counted. Over AMQP, --app counts them.',
      );
    return statusOf('management', readings, notes, this.api.clock.now());
  }
}

/** A name alone could be a coincidence, so the queue must also lead back to that work queue. */
function waitQueueOwner({ name, arguments: table }: ListedQueue): string | undefined {
  const owner = parseWaitQueue(name)?.queue;
  return owner !== undefined && table?.['x-dead-letter-routing-key'] === owner ? owner : undefined;
}

/** Every queue that is neither a wait nor a poison queue, and those that are gone but left messages in one. */
function workQueuesOf(queues: readonly ListedQueue[], byName: ReadonlyMap<string, ListedQueue>): AppQueue[] {
  const names = new Set<string>();
  for (const queue of queues) {
    if (isStandbyQueue(queue.name) || isSignalQueue(queue.name) || isMarkerQueue(queue)) continue;
    const owner = waitQueueOwner(queue) ?? poisonQueueOwner(queue.name);
    if (owner === undefined) names.add(queue.name);
    else if (queue.messages || byName.has(owner)) names.add(owner);
  }
  return [...names].map((name) => {
    const poisonQueue = byName.has(poisonQueueName(name)) ? poisonQueueName(name) : null;
    return { name, handlers: [], poisonQueue, waitQueues: [] };
  });
}

function readingOf(
  { name, handlers, poisonQueue }: AppQueue,
  byName: ReadonlyMap<string, ListedQueue>,
  waitQueues: readonly ListedQueue[],
  check: PolicyCheck,
): QueueReading {
  const work = byName.get(name);
  const standby = byName.get(standbyQueue(name).name)?.consumers;
  const poison = poisonQueue === null ? undefined : byName.get(poisonQueue);
  const queue = {
    name,
    handlers,
    consumers: work?.consumers ?? null,
    ...(standby ? { standby } : {}),
    ready: work?.messages_ready ?? null,
    unacked: work?.messages_unacknowledged ?? null,
    // `messages` includes those that a reader holds.
    parked: poison ? (poison.messages ?? null) : poisonQueue === null ? null : 0,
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
    ...waitQueues.flatMap((wait) => check(wait, 'wait', name)),
  ];
  return { queue, findings };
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
