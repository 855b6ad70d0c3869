import { deferredQueueNames } from '../../broker/topology/side-queues.js';
import type { StageHost } from '../pipeline/stage.js';

const LONG_BACKLOG_MS = 5000;
/** The pace is that of this many looks. */
const MAX_SAMPLES = 10;

interface Sample {
  readonly at: number;
  readonly started: number;
}

/** Estimates whether the last message of a work queue is more than five seconds from its start. */
export class BacklogWatch {
  /** How many messages of the work queue had not started at the last look. */
  depth: number = 0;
  private samples: Sample[] = [];
  private instances: number = 1;

  constructor(private readonly host: StageHost) {}

  /** The time in which the queue was empty says nothing about the pace of its handlers. */
  begin(): void {
    if (this.depth === 0) this.samples = [this.sample()];
  }

  /** `held` messages of the work queue wait in this process. Once it `wasLong`, the deferred messages count in full. */
  async isLong(held: number, wasLong: boolean): Promise<boolean> {
    const { plan, deps } = this.host;
    const { messageCount, consumerCount } = await deps.topology.checkQueue(plan.queue);
    // An instance has a second consumer while it sorts.
    if (!wasLong) this.instances = Math.max(consumerCount, 1);
    const depth = (this.depth = messageCount + held);
    const [first, now] = [this.samples[0], this.sample()];
    this.samples = depth === 0 ? [now] : [...this.samples.slice(1 - MAX_SAMPLES), now];
    if (depth === 0 || !first) return false;
    // The running attempts may all be about to end, so this pace is never too low.
    const perMs = (now.started - first.started + plan.concurrency) / Math.max(now.at - first.at, 1);
    const limit = perMs * this.instances * LONG_BACKLOG_MS;
    if (depth > limit) return true;
    const names = deferredQueueNames(plan.queue);
    if (!wasLong && depth * (names.length + 1) <= limit) return false;
    const deferred = await Promise.all(names.map((name) => deps.topology.checkQueue(name)));
    // For each message of the work queue, each deferred queue has one turn.
    const turns = wasLong && messageCount > 0 ? Infinity : depth;
    return deferred.reduce((sum, queue) => sum + Math.min(queue.messageCount, turns), depth) > limit;
  }

  private sample(): Sample {
    const { deps, limiter } = this.host;
    return { at: deps.clock.delays().elapsed(), started: limiter.started };
  }
}
