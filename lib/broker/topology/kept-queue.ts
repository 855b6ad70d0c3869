import type { QueueDeclaration } from './declaration.js';

/** An `expires` of twice this time is safe. Each renewal adds to a quorum queue's log, so they cannot all be frequent. */
export const LONGEST_PAUSE_MS = 15_000;
/** The broker logs each operation that it refuses. */
export const RARE_VISIT_MS = 300_000;
/**
 * A due message that its work queue has refused stays in the wait queue, whose depth omits it. The broker offers it again
 * within six minutes. So a wait queue is renewed for this long after its last message, and after its work queue's last backlog.
 */
export const HIDDEN_MS = 400_000;
const SHORTEST_PAUSE_MS = 1000;
const RETRY_MS = 5000;
/** The pause grows by a second for each minute that a queue has been kept. */
const PAUSE_FOR_AGE = 1 / 60;
/** All queues together get at most twenty visits a second, while that keeps to the longest pause. */
const PAUSE_FOR_EACH_QUEUE_MS = 50;

/** What is known of one queue that may need to be kept alive, and when it is next visited. */
export class KeptQueue {
  /** Whether the queue's disappearance would be a loss of messages. */
  holdsMessages: boolean = false;
  /** For a wait queue: until when it may hold messages that its depth omits. */
  hidesUntil: number | undefined;
  /** For a wait queue: its work queue is missing or forbidden, and is not looked at before this time. */
  targetRefusedUntil: number = -Infinity;
  /** Counts the messages that this process put there, so that a depth from before the last one is not trusted. */
  uses: number = 0;
  /** The number of this app's consumers that have the queue as their wait or poison queue. */
  owners: number = 0;
  /** For a work queue: whether each of this app's consumers of it is attached. */
  readonly consumers = new Set<() => boolean>();
  /** Only a quorum queue needs a consumer to renew it, and an auto-delete queue would not survive one. */
  isQuorum: boolean | undefined;
  /** Where the broker cannot be asked, a side queue, or one that this app has consumed, is taken for a quorum queue. */
  isLikelyQuorum: boolean;
  /** The broker has refused a renewal, and gets no other before this time. */
  refusedUntil: number = -Infinity;
  /** How many refusals have come in a row. */
  refusals: number = 0;
  isBeingVisited: boolean = false;
  /** Since when it needs renewals. */
  neededSince: number | undefined;
  dueAt: number = Infinity;
  private visitedAt: number = -Infinity;

  constructor(readonly declaration: QueueDeclaration) {
    this.isLikelyQuorum = declaration.role !== undefined;
    if (declaration.role === 'wait') this.isQuorum = true;
    else if (declaration.spec.arguments['x-queue-type'] !== 'quorum' && declaration.stated)
      this.isQuorum = false;
  }

  get isWanted(): boolean {
    if (!this.declaration.role) return this.consumers.size > 0;
    return this.holdsMessages || this.hidesUntil !== undefined || this.owners > 0;
  }

  /** Starts the renewals after `delayMs`, unless they are running. */
  need(now: number, delayMs: number = 0): void {
    if (this.neededSince !== undefined) return;
    this.neededSince = now;
    this.dueAt = Math.max(now + delayMs, this.visitedAt + SHORTEST_PAUSE_MS);
  }

  /** Ends the renewals. The queue is looked at again at `dueAt`. */
  rest(dueAt: number): void {
    this.neededSince = undefined;
    this.dueAt = dueAt;
  }

  /** A refusal can pass, as while the queue elects a leader, so only one that lasts makes the tries rare. */
  failed(now: number, isRefusal: boolean): void {
    if (!isRefusal) return void (this.dueAt = now + RETRY_MS);
    const pauseMs = Math.min(RETRY_MS * 2 ** this.refusals++, RARE_VISIT_MS);
    // A classic queue still gains from the checks, unless those are what the account may not make.
    this.dueAt = now + (now < this.refusedUntil ? pauseMs : RETRY_MS);
    this.refusedUntil = now + pauseMs;
  }

  /** A visit begins, at a time when `keptQueues` need renewals. */
  visited(now: number, keptQueues: number): void {
    const ageMs = now - (this.neededSince ?? now);
    const pauseMs = Math.max(SHORTEST_PAUSE_MS, ageMs * PAUSE_FOR_AGE, keptQueues * PAUSE_FOR_EACH_QUEUE_MS);
    this.visitedAt = now;
    this.dueAt = now + Math.min(pauseMs, LONGEST_PAUSE_MS);
  }
}
