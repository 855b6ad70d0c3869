import type { StoredPause } from '../../broker/topology/pause-store.js';
import { poisonQueueName } from '../../broker/topology/side-queues.js';
import { describePause } from '../../consuming/subscriptions/stored-pauses.js';

// The status of an app's queues, or of a vhost's, as plain JSON data. `warren status --json` prints it, so
// its names are public. A count is `null` when it could not be read.

/** `critical` needs a person now. A `warning` is worth a look, and fails no check. */
export type Severity = 'critical' | 'warning';

export type FindingKind =
  | 'parked'
  | 'no-consumer'
  | 'failing'
  | 'paused'
  | 'pause-ignored'
  | 'missing'
  | 'unavailable'
  | 'unreadable'
  | 'being-read'
  | 'expires'
  | 'message-ttl'
  | 'length-limit'
  | 'delivery-limit'
  | 'delayed-retry'
  | 'dead-lettering';

/** Something that is wrong, or that can lose messages. */
export interface Finding {
  readonly severity: Severity;
  readonly kind: FindingKind;
  /** The work queue that it concerns. */
  readonly queue: string;
  /** The queue on which it was found: the work queue, or one of its wait or poison queues. */
  readonly on: string;
  /** The policy that causes it, if one does. */
  readonly policy?: string;
  readonly problem: string;
  readonly remedy: string;
}

interface WaitQueueStatus {
  readonly name: string;
  readonly delayMs: number;
  readonly messages: number | null;
}

export interface WorkQueueStatus {
  readonly name: string;
  /** The severity of its worst finding. */
  readonly severity: Severity | 'ok';
  /** The app's handlers on the queue. The management API does not know them. */
  readonly handlers: readonly string[];
  /** Over all instances. */
  readonly consumers: number | null;
  /** How many instances stand by to take over an `orderBy` queue. Left out when none does. */
  readonly standby?: number;
  /** Set while the queue is paused for every instance. */
  readonly paused?: StoredPause;
  /** With those in its deferred queues. */
  readonly ready: number | null;
  /** How many of the ready messages `fairBy` has moved aside. Left out when it has no deferred queues. */
  readonly deferred?: number;
  /** Delivered and not settled. Only the management API tells this. */
  readonly unacked: number | null;
  /** In its wait queues, for a retry or a delayed send. */
  readonly waiting: number | null;
  /** In its poison queue, with those that a running replay holds. */
  readonly parked: number | null;
  /** `null` when failed messages go to no queue that is known. Work queues may share one. */
  readonly poisonQueue: string | null;
  readonly waitQueues: readonly WaitQueueStatus[];
}

export interface Status {
  readonly source: 'app' | 'management';
  /** An ISO 8601 time. */
  readonly takenAt: string;
  /** Whether any finding is critical. */
  readonly needsAttention: boolean;
  /** Worst first. */
  readonly queues: readonly WorkQueueStatus[];
  /** Worst first. */
  readonly findings: readonly Finding[];
  /** What this reading could not check, as sentences. */
  readonly notes: readonly string[];
}

/** Reads counts only, so polling it disturbs no queue. */
export interface StatusSource {
  /** Rejects with a `RabbitError` when the broker or its management API cannot be asked. */
  read(): Promise<Status>;
}

/** A work queue as one source has read it, before it is ranked. */
export interface QueueReading {
  readonly queue: Omit<WorkQueueStatus, 'severity' | 'waiting'>;
  /** What only that source can find. */
  readonly findings: readonly Finding[];
}

const RANK = { critical: 0, warning: 1, ok: 2 } as const;

type Ranked = Pick<WorkQueueStatus, 'severity'>;
const bySeverity = (a: Ranked, b: Ranked): number => RANK[a.severity] - RANK[b.severity];

/** A name as one word of a shell command, for the remedies that people paste. */
function shellWord(name: string): string {
  return /^[\w.:/@+=][\w.:/@+=-]*$/.test(name) ? name : `'${name.replaceAll("'", `'\\''`)}'`;
}

/** Adds the findings that follow from the counts, and puts the worst first. */
export function statusOf(
  source: Status['source'],
  readings: readonly QueueReading[],
  notes: string[],
  now: number,
): Status {
  const ranked = readings
    .map(({ queue, findings: own }) => {
      const findings = [...countFindings(queue), ...pauseFindings(queue, source, now), ...own].sort(
        bySeverity,
      );
      const waitQueues = queue.waitQueues.toSorted((a, b) => a.delayMs - b.delayMs);
      const severity: WorkQueueStatus['severity'] = findings[0]?.severity ?? 'ok';
      return { queue: { ...queue, severity, waiting: sumOf(waitQueues), waitQueues }, findings };
    })
    .sort((a, b) => worstFirst(a.queue, b.queue));
  const findings = ranked.flatMap((item) => item.findings).sort(bySeverity);
  return {
    source,
    takenAt: new Date(now).toISOString(),
    needsAttention: findings[0]?.severity === 'critical',
    queues: ranked.map(({ queue }) => queue),
    findings,
    notes,
  };
}

/** A work queue's `ready` and `deferred`, from its own count and those of the deferred queues that exist. */
export function readyCounts(
  own: number | null,
  sides: readonly (number | null)[],
): Pick<WorkQueueStatus, 'ready' | 'deferred'> {
  if (sides.length === 0) return { ready: own };
  const deferred = sides.reduce<number>((sum, count) => sum + (count ?? 0), 0);
  return { ready: own === null ? null : own + deferred, deferred };
}

function sumOf(waitQueues: readonly WaitQueueStatus[]): number | null {
  if (waitQueues.some(({ messages }) => messages === null)) return null;
  return waitQueues.reduce((sum, { messages }) => sum + (messages ?? 0), 0);
}

function worstFirst(a: WorkQueueStatus, b: WorkQueueStatus): number {
  const more = (count: 'parked' | 'ready' | 'waiting'): number => (b[count] ?? 0) - (a[count] ?? 0);
  return bySeverity(a, b) || more('parked') || more('ready') || more('waiting') || (a.name < b.name ? -1 : 1);
}

export function missingQueue(name: string): Finding {
  const problem = `Queue "${name}" does not exist.`;
  const remedy =
    'Start its service, which declares it. If the service runs, check the vhost and read its log.';
  return { severity: 'critical', kind: 'missing', queue: name, on: name, problem, remedy };
}

/** `instances` is the number of consumers of the queue's failing flag. */
export function failingHandler(queue: string, instances: number | undefined): Finding[] {
  if (!instances) return [];
  const where = instances === 1 ? '1 instance' : `${instances} instances`;
  const problem = `A handler of "${queue}" is failing on every message, in ${where}.`;
  const remedy =
    'Check what the handler depends on. The log of its service has the error, in a line with "is failing".';
  return [{ severity: 'critical', kind: 'failing', queue, on: queue, problem, remedy }];
}

/** The time that instances have to follow a pause, and that the management API needs to show it. */
const PAUSE_GRACE_MS = 15_000;
/** The default timeout of a handler. Over AMQP, an instance that has paused counts as a consumer until its handlers end. */
const FINISHING_MS = 300_000;

export const MAY_BE_FINISHING =
  'An instance that has paused is counted until its running handlers end; only the management API tells it apart.';

export const PAUSE_IGNORED_REMEDY =
  'Stop or upgrade any instance of a release that does not know the stored pause, and any other client. ' +
  'An instance that cannot follow it has "ignoresPause" in its health. A frozen one, or one that is finishing ordered messages, stops by itself.';

function pauseFindings(
  { name, paused, consumers }: QueueReading['queue'],
  source: Status['source'],
  now: number,
): Finding[] {
  if (!paused) return [];
  const about = { queue: name, on: name };
  const remedy = `End the pause with: warren resume ${shellWord(name)}`;
  const pause: Finding = {
    ...about,
    severity: 'warning',
    kind: 'paused',
    problem: `${describePause(name, paused)}.`,
    remedy,
  };
  const pausedForMs = now - Date.parse(paused.at ?? '');
  if (!consumers || pausedForMs < PAUSE_GRACE_MS) return [pause];
  const severity = source === 'app' && pausedForMs < PAUSE_GRACE_MS + FINISHING_MS ? 'warning' : 'critical';
  const advice = source === 'app' ? `${MAY_BE_FINISHING} ${PAUSE_IGNORED_REMEDY}` : PAUSE_IGNORED_REMEDY;
  const problem = `"${name}" is paused, but still has ${consumers === 1 ? '1 consumer' : `${consumers} consumers`}.`;
  return [pause, { ...about, severity, kind: 'pause-ignored', problem, remedy: advice }];
}

function countFindings({
  name,
  consumers,
  paused,
  ready,
  parked,
  poisonQueue,
}: QueueReading['queue']): Finding[] {
  const findings: Finding[] = [];
  const messages = (count: number): string => (count === 1 ? '1 message is' : `${count} messages are`);
  if (parked && poisonQueue !== null) {
    const location = poisonQueue === poisonQueueName(name) ? '' : ` --poison-queue ${shellWord(poisonQueue)}`;
    const problem = `${messages(parked)} parked in "${poisonQueue}".`;
    const remedy = `See why with: warren poison list ${shellWord(name)}${location}`;
    findings.push({ severity: 'critical', kind: 'parked', queue: name, on: poisonQueue, problem, remedy });
  }
  if (ready && consumers === 0 && !paused) {
    const problem = `${messages(ready)} ready in "${name}", which has no consumer.`;
    const remedy =
      "Start its service, or read that service's health. Delete the queue if nothing uses it any more.";
    findings.push({ severity: 'critical', kind: 'no-consumer', queue: name, on: name, problem, remedy });
  }
  return findings;
}

// The functions below read the names that broker/topology gives to wait and poison queues.

/** The work queue and the delay that a wait queue's name states. */
export function parseWaitQueue(name: string): { queue: string; delayMs: number } | undefined {
  const [, queue, delay] = /^(.+)\.wait\.(\d+)$/s.exec(name) ?? [];
  return queue === undefined ? undefined : { queue, delayMs: Number(delay) };
}

/** The delay that a wait queue's name states. */
export const delayOf = (waitQueue: string): number => parseWaitQueue(waitQueue)?.delayMs ?? 0;

/** The work queue whose default poison queue has this name. */
export const poisonQueueOwner = (name: string): string | undefined => /^(.+)\.poison$/s.exec(name)?.[1];
