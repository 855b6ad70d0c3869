import type { StoredPause } from '../../broker/topology/pause-store.js';

// The status of an app's queues, or of a vhost's, as plain JSON data. `warren status --json` prints it, so
// its names are public. A count is `null` when it could not be read.

/** `critical` needs a person now. A `warning` is worth a look, and fails no check. */
export type Severity = 'critical' | 'warning';

export type FindingKind =
  | 'parked'
  | 'no-consumer'
  | 'stuck'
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
  /** It has lasted at least since this ISO 8601 time. Left out when that is not known. */
  readonly since?: string;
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
  /** Set for a stream, which is listed for its parked messages. Reading takes nothing from it, so its `ready` is `null`. */
  readonly isStream?: true;
  /** Over all instances. Those by which `fairBy` reads ahead are left out. */
  readonly consumers: number | null;
  /** How many instances stand by to take over an `orderBy` queue. Left out when none does. */
  readonly standby?: number;
  /** Set while the queue is paused for every instance. */
  readonly paused?: StoredPause;
  /** With those in its deferred queues. */
  readonly ready: number | null;
  /** How many of the ready messages `fairBy` has moved aside. Left out when it has no deferred queues. */
  readonly deferred?: number;
  /** By how much `ready` has changed lately. Only the management API tells this, and only of a backlog. */
  readonly trend?: { readonly change: number; readonly overMs: number };
  /** No message has left the backlog at least since this ISO 8601 time. Only the management API tells this. */
  readonly stillSince?: string;
  /** Delivered and not settled. Only the management API tells this. */
  readonly unacked: number | null;
  /** In its wait queues, for a retry or a delayed send. */
  readonly waiting: number | null;
  /** In its poison queue, with those that a running replay holds. */
  readonly parked: number | null;
  /** `null` when failed messages go to no queue that is known. Work queues may share one. */
  readonly poisonQueue: string | null;
  /** Set when the poison queue was not there at the last look, which over AMQP can be a minute ago. */
  readonly isPoisonQueueMissing?: true;
  readonly waitQueues: readonly WaitQueueStatus[];
}

export interface Status {
  readonly source: 'app' | 'management';
  /** An ISO 8601 time. */
  readonly takenAt: string;
  /** Whether there is an alarm, or any finding is critical. */
  readonly needsAttention: boolean;
  /** Worst first. */
  readonly queues: readonly WorkQueueStatus[];
  /** Worst first. */
  readonly findings: readonly Finding[];
  /** The broker's resource alarms, as in `memory on rabbit@one`. `null` when they could not be read. */
  readonly alarms: readonly string[] | null;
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
  /** How long the app's options let the queue go without finishing a message. */
  readonly patienceMs?: number;
}

/** The keys of a report that hold names from the app's code. `tokens:refresh` looks like a secret, but actions need it whole. */
export const NAME_KEYS: readonly string[] = ['queue', 'handlers', 'handler', 'owner', 'adoptedBy', 'name'];
