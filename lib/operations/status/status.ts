// The status of an app's queues, or of a vhost's, as plain JSON data. `warren status --json` prints it, so
// its names are public. A count is `null` when it could not be read.

/** `critical` needs a person now. A `warning` is worth a look, and fails no check. */
export type Severity = 'critical' | 'warning';

export type FindingKind =
  | 'parked'
  | 'no-consumer'
  | 'failing'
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

export interface WaitQueueStatus {
  readonly name: string;
  readonly delayMs: number;
  readonly messages: number | null;
}

export interface WorkQueueStatus {
  readonly name: string;
  /** That of its worst finding. */
  readonly severity: Severity | 'ok';
  /** The app's handlers on the queue. The management API does not know them. */
  readonly handlers: readonly string[];
  /** Over all instances. */
  readonly consumers: number | null;
  /** How many instances stand by to take over an `orderBy` queue. Left out when none does. */
  readonly standby?: number;
  readonly ready: number | null;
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
