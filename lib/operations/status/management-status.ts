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
import { isObject } from '../../primitives/option-parser.js';
import type { AppQueue } from './app-status.js';
import type { ListedQueue, ManagementApi, OperatorPolicies } from './management-api.js';
import {
  delayOf,
  failingHandler,
  type Finding,
  type FindingKind,
  missingQueue,
  parseWaitQueue,
  poisonQueueOwner,
  type QueueReading,
  readyCounts,
  type Severity,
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
    const [all, version, pauses] = await Promise.all([
      this.api.queues(),
      this.api.brokerVersion(),
      this.api.pauses(),
    ]);
    const needsOperatorPolicies = all.some(({ policy, operator_policy: operator }) => policy && operator);
    const operatorPolicies = needsOperatorPolicies ? await this.api.operatorPolicies() : undefined;
    const majorVersion = parseInt(version ?? '');
    const check: PolicyCheck = (queue, role, workQueue) => [
      ...availability(queue, workQueue),
      ...checkPolicies(new QueueSettings(queue, operatorPolicies, majorVersion), role, workQueue),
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
    const mayIgnorePause = queues.some(({ name, consumers }) => consumers && pauses?.has(name));
    const attached = mayIgnorePause ? await this.api.attachedConsumers() : undefined;
    const withPause = ({ queue, findings }: QueueReading): QueueReading => {
      const paused = pauses?.get(queue.name);
      if (!paused) return { queue, findings };
      const consumers = queue.consumers && attached ? (attached.get(queue.name) ?? 0) : queue.consumers;
      return { queue: { ...queue, paused, consumers }, findings };
    };
    const uncounted = queues.filter(({ messages }) => messages === undefined).length;
    const notes = ["The management API's counts and policies are a few seconds old."];
    if (uncounted > 0)
      notes.push(`The broker has no counts yet for ${uncounted} of its queues: they are new or down.`);
    if (queues.some(({ messages, consumers }) => messages !== undefined && consumers === undefined))
      notes.push(
        'The broker collects no statistics, so consumers are not counted. Over AMQP, --app counts them.',
      );
    return statusOf('management', readings.map(withPause), notes, this.api.clock.now());
  }
}

/** A name alone could be a coincidence, so the queue must also lead back to that work queue. */
function waitQueueOwner({ name, arguments: table }: ListedQueue): string | undefined {
  const owner = parseWaitQueue(name)?.queue;
  return owner !== undefined && table?.['x-dead-letter-routing-key'] === owner ? owner : undefined;
}

/** Every queue that is no wait, poison or deferred queue, and those that are gone but left messages in one. */
function workQueuesOf(queues: readonly ListedQueue[], byName: ReadonlyMap<string, ListedQueue>): AppQueue[] {
  const names = new Set<string>();
  for (const queue of queues) {
    if (isStandbyQueue(queue.name) || isSignalQueue(queue.name) || isMarkerQueue(queue)) continue;
    const owner = waitQueueOwner(queue) ?? poisonQueueOwner(queue.name) ?? deferredQueueOwner(queue.name);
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
  const deferred = deferredQueueNames(name).flatMap((side) => byName.get(side) ?? []);
  const held = deferred.reduce((sum, side) => sum + (side.messages_unacknowledged ?? 0), 0);
  const queue = {
    name,
    handlers,
    consumers: work?.consumers ?? null,
    ...(standby ? { standby } : {}),
    ...readyCounts(
      work?.messages_ready ?? null,
      deferred.map((side) => side.messages_ready ?? null),
    ),
    unacked: work?.messages_unacknowledged === undefined ? null : work.messages_unacknowledged + held,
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
    ...deferred.flatMap((side) => check(side, 'work', name)),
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

type QueueRole = 'work' | 'wait' | 'poison';

/** From this many returns on, a delivery limit is out of the reach of restarts and outages. */
const SAFE_DELIVERY_LIMIT = 1000;
/** What a quorum queue has from RabbitMQ 4.0 on, unless it is told otherwise. */
const BROKER_DELIVERY_LIMIT = 20;
const WORK_QUEUES_ONLY = '^(?!.*\\.(poison|wait\\.\\d+)$)';

interface Risk {
  readonly kind: FindingKind;
  readonly setting: Setting;
  /** What the setting does, as the end of a sentence. */
  readonly effect: string;
  /** What to do other than removing the setting. */
  readonly alternative?: string;
  readonly severity?: Severity;
}

/** The settings of one queue that can make the broker drop its messages. `queue` names the work queue. */
function checkPolicies(settings: QueueSettings, role: QueueRole, queue: string): Finding[] {
  const on = settings.queue.name;
  const risks = [
    expiry(settings),
    messageTtl(settings, role),
    ...lengthLimits(settings, role),
    deliveryLimit(settings, role),
    delayedRetry(settings, role),
    role === 'wait' ? waitOverflow(settings) : undefined,
  ];
  return risks.flatMap((risk) => (risk ? findingOf(risk, role, queue, on) : []));
}

const sourceOf = ({ policy }: Setting): string | undefined =>
  policy && `${policy.isOperator ? 'operator policy' : 'policy'} "${policy.name}"`;

/** An argument of a work queue is its owner's own choice, so it is only a warning. */
function findingOf(risk: Risk, role: QueueRole, queue: string, on: string): Finding {
  const { key, value, policy } = risk.setting;
  const source = sourceOf(risk.setting);
  const cause = source
    ? `The ${source} sets ${key} to ${String(value)} on "${on}"`
    : `"${on}" has a ${key} of ${String(value)}`;
  const removal = !source
    ? 'Move its messages away, and create the queue again without that limit'
    : role === 'work'
      ? `Remove ${key} from the ${source}`
      : `Remove ${key} from the ${source}, or start its pattern with ${WORK_QUEUES_ONLY} to spare wait and poison queues`;
  return {
    severity: risk.severity ?? (policy || role !== 'work' ? 'critical' : 'warning'),
    kind: risk.kind,
    queue,
    on,
    ...(policy && { policy: policy.name }),
    problem: `${cause}, so ${risk.effect}.`,
    remedy: `${removal}${risk.alternative ? `, or ${risk.alternative}` : ''}.`,
  };
}

function expiry(settings: QueueSettings): Risk | undefined {
  const setting = settings.limit('expires');
  const effect =
    'the broker deletes the queue with its messages when it has had no consumer for that many milliseconds';
  return setting && { kind: 'expires', setting, effect };
}

function messageTtl(settings: QueueSettings, role: QueueRole): Risk | undefined {
  const setting = settings.limit('message-ttl');
  if (!setting) return undefined;
  if (role === 'wait') {
    const isEarly = Number(setting.value) < delayOf(settings.queue.name);
    const effect = 'retries and delayed messages come back early';
    return isEarly ? { kind: 'message-ttl', setting, effect, severity: 'warning' } : undefined;
  }
  if (settings.deadLetters) return undefined;
  const effect = 'the broker drops messages that are older than that many milliseconds';
  return { kind: 'message-ttl', setting, effect, alternative: 'add a dead-letter-exchange' };
}

function lengthLimits(settings: QueueSettings, role: QueueRole): Risk[] {
  const overflow = settings.choice('overflow');
  // A quorum queue accepts the setting `reject-publish-dlx`, and then acts as with `drop-head`.
  const isIgnored = settings.queue.type === 'quorum' && overflow?.value === 'reject-publish-dlx';
  const dropsOldest = isIgnored || (overflow?.value ?? 'drop-head') === 'drop-head';
  // A wait queue's dead letters go to its work queue, so they are only early. `waitOverflow` reports that.
  if (!dropsOldest || role === 'wait' || settings.deadLetters) return [];
  const why = isIgnored ? ' (a quorum queue ignores the overflow reject-publish-dlx)' : '';
  const effect = `the broker drops the oldest messages when the queue is full${why}`;
  // The overflow may come from another policy than the limit does, and only a change there takes effect.
  const source = overflow && sourceOf(overflow);
  const alternative = `set overflow to reject-publish${source ? ` in the ${source}` : ''}`;
  return [settings.limit('max-length'), settings.limit('max-length-bytes')].flatMap((setting) =>
    setting ? { kind: 'length-limit', setting, effect, alternative } : [],
  );
}

function deliveryLimit(settings: QueueSettings, role: QueueRole): Risk | undefined {
  // Nothing consumes a wait queue.
  if (settings.queue.type !== 'quorum' || role === 'wait' || settings.deadLetters) return undefined;
  const effect =
    'the broker drops a message that is requeued more often, as by restarts and lost connections';
  const isUnset = settings.choice('delivery-limit') === undefined;
  if (isUnset && settings.majorVersion >= 4 && role === 'work') {
    const setting = { key: 'delivery-limit', value: `${BROKER_DELIVERY_LIMIT}, the default` };
    const alternative = 'add a policy with a dead-letter-exchange or a higher delivery-limit';
    return { kind: 'delivery-limit', setting, effect, alternative };
  }
  const negative = settings.majorVersion < 4 ? settings.negative('delivery-limit') : undefined;
  if (negative) {
    const dropped = 'RabbitMQ 3, which takes that for 0, drops a message the first time that it is requeued';
    const alternative = 'set it to 2147483647';
    return { kind: 'delivery-limit', setting: negative, effect: dropped, alternative, severity: 'critical' };
  }
  const setting = settings.limit('delivery-limit');
  if (!setting || Number(setting.value) >= SAFE_DELIVERY_LIMIT) return undefined;
  // The poison commands requeue a message at most once, but other readers do not take that care.
  const severity = role === 'poison' && Number(setting.value) > 0 ? 'warning' : undefined;
  return { kind: 'delivery-limit', setting, effect, alternative: 'add a dead-letter-exchange', severity };
}

/** From RabbitMQ 4.3, a quorum queue can hold a requeued message back. Nothing requeues in a wait queue. */
function delayedRetry(settings: QueueSettings, role: QueueRole): Risk | undefined {
  const setting = settings.choice('delayed-retry-type');
  if (!setting || setting.value === 'disabled' || settings.queue.type !== 'quorum' || role === 'wait')
    return undefined;
  const effect =
    role === 'poison'
      ? 'parked messages that a reader has requeued are hidden for a while'
      : 'messages that a stopping consumer returns come late, and behind newer ones';
  return { kind: 'delayed-retry', setting, effect, severity: 'warning' };
}

/** A quorum queue dead-letters safely only while its overflow is `reject-publish`. */
function waitOverflow(settings: QueueSettings): Risk | undefined {
  const setting = settings.choice('overflow');
  if (settings.queue.type !== 'quorum' || !setting || setting.value === 'reject-publish') return undefined;
  const effect = 'a message can be lost on its way back to the work queue';
  return { kind: 'dead-lettering', setting, effect };
}

/** One setting that is in force on a queue, and where it comes from. */
export interface Setting {
  readonly key: string;
  readonly value: unknown;
  /** Unset when the setting is an argument of the queue. */
  readonly policy?: { readonly name: string; readonly isOperator: boolean };
}

/** Resolves a queue's arguments against its policies, as the broker does. */
class QueueSettings {
  constructor(
    readonly queue: ListedQueue,
    private readonly operatorPolicies: OperatorPolicies | undefined,
    /** The broker's, or `NaN` if it is not known. */
    readonly majorVersion: number,
  ) {}

  /** A dead-letter exchange keeps what the queue drops, so nothing is lost. */
  get deadLetters(): boolean {
    return this.choice('dead-letter-exchange') !== undefined;
  }

  /** Of two limits the lower one applies. A negative one means no limit. */
  limit(key: string): Setting | undefined {
    return [this.fromArgument(key), this.fromPolicy(key)]
      .filter((setting) => setting !== undefined && Number(setting.value) >= 0)
      .sort((a, b) => Number(a?.value) - Number(b?.value))[0];
  }

  /** A negative limit, from the argument or from the policy. */
  negative(key: string): Setting | undefined {
    return [this.fromArgument(key), this.fromPolicy(key)].find((setting) => Number(setting?.value) < 0);
  }

  /** The argument wins, except for a quorum queue's `overflow`, where the policy does. */
  choice(key: string): Setting | undefined {
    const [argument, policy] = [this.fromArgument(key), this.fromPolicy(key)];
    return key === 'overflow' && this.queue.type === 'quorum' ? (policy ?? argument) : (argument ?? policy);
  }

  private fromArgument(key: string): Setting | undefined {
    const value = this.queue.arguments?.[`x-${key}`];
    return value === undefined ? undefined : { key, value };
  }

  private fromPolicy(key: string): Setting | undefined {
    const { effective_policy_definition: definition, policy, operator_policy: operator } = this.queue;
    const value = isObject(definition) ? definition[key] : undefined;
    if (value === undefined) return undefined;
    if (operator && (!policy || this.operatorPolicies?.get(operator)?.[key] === value))
      return { key, value, policy: { name: operator, isOperator: true } };
    // Without the right to read operator policies, either of the two may be the source.
    const name = operator && !this.operatorPolicies ? `${policy}" or "${operator}` : (policy ?? '');
    return { key, value, policy: { name, isOperator: false } };
  }
}
