import type { Channel } from '../../broker/port.js';
import { configError, hasCode, ignore, type RabbitError } from '../../primitives/errors.js';
import { ConsumerChannel } from '../channel/consumer-channel.js';
import type { Delivery } from '../channel/delivery.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import { Pipeline } from '../pipeline/pipeline.js';
import type { StageClass } from '../pipeline/stage.js';
import type { ConsumingDeps } from '../settlement/consuming-deps.js';
import { findDeferredQueues, mayHaveDeferredQueues } from '../stages/deferred-search.js';
import { isStream } from './stream-reading.js';

interface PullChannel {
  readonly consumerChannel: ConsumerChannel;
  readonly channel: Promise<Channel>;
  /** That of its first pull. Any will do for draining the channel. */
  readonly pipeline: Pipeline;
  pulls: number;
}

const IDLE_MS = 1000;
const MAX_KNOWN_QUEUES = 1000;
const SEARCH_AGAIN_MS = 60_000;

export function streamPullError(): RabbitError {
  return configError(['consumers.pull cannot read a stream queue; use consumers.stream']);
}

/** Fetches single messages. Pulls from one queue share a channel, which closes when it has been idle. */
export class Pullers {
  private readonly channels = new Set<PullChannel>();
  /** Queues that are known not to be streams. */
  private readonly pullable = new Set<string>();
  /** For each queue that was found empty: that it has deferred queues, or when to look for those again. */
  private readonly searches = new Map<string, 'found' | number>();

  constructor(
    private readonly deps: ConsumingDeps,
    private readonly stages: readonly StageClass[],
  ) {}

  get inFlight(): number {
    return [...this.channels].reduce((sum, { consumerChannel }) => sum + consumerChannel.active.count, 0);
  }

  /** Sends the next message down the pipeline, and gives `undefined` when the queue and its deferred queues are empty. */
  async fetch(plan: QueuePlan): Promise<Delivery | undefined> {
    const { connection, topology, connectTimeoutMs } = this.deps;
    await connection.whenOpen(connectTimeoutMs);
    for (let isFirst = true; ; isFirst = false) {
      if (!topology.isDeclared(plan.declarations)) await topology.ensure(plan.declarations);
      try {
        if (plan.mayBeQuorum && !this.pullable.has(plan.queue)) await this.refuseStream(plan);
        return (await this.get(plan)) ?? (await this.getDeferred(plan));
      } catch (error) {
        if (!isFirst || !hasCode(error, 'NOT_FOUND')) throw error;
        topology.forget(plan.declarations);
      }
    }
  }

  async stop(graceMs: number): Promise<void> {
    // A pull that is made meanwhile opens a new channel, which stays.
    const drained = [...this.channels].map((shared) =>
      shared.pipeline.drain(shared.consumerChannel, graceMs).then(() => this.channels.delete(shared)),
    );
    await Promise.all(drained);
  }

  /** The broker answers `basic.get` on a stream by closing the connection, so the queue's type is asked for first. */
  private async refuseStream({ queue }: QueuePlan): Promise<void> {
    const { connection, topology } = this.deps;
    if (await isStream(connection, topology.presentName(queue))) throw streamPullError();
    if (this.pullable.size >= MAX_KNOWN_QUEUES) this.pullable.clear();
    this.pullable.add(queue);
  }

  private async getDeferred(plan: QueuePlan): Promise<Delivery | undefined> {
    const { topology, clock } = this.deps;
    const last = this.searches.get(plan.queue) ?? -Infinity;
    const wereFound = last === 'found';
    if (!mayHaveDeferredQueues(plan) || (!wereFound && clock.elapsed() < last)) return undefined;
    const found = await findDeferredQueues(plan, topology, { wereFound, mayConfigure: true });
    if (this.searches.size >= MAX_KNOWN_QUEUES) this.searches.clear();
    const againAt = found ? clock.elapsed() + SEARCH_AGAIN_MS : Infinity;
    this.searches.set(plan.queue, found?.length ? 'found' : againAt);
    for (const { name, messageCount } of found ?? []) {
      const delivery = messageCount > 0 ? await this.get(plan, name) : undefined;
      if (delivery) return delivery;
    }
    return undefined;
  }

  private async get(plan: QueuePlan, deferredQueue?: string): Promise<Delivery | undefined> {
    const pipeline = new Pipeline(plan, this.deps, this.stages, undefined);
    const shared = this.channelFor(pipeline);
    const pull = ++shared.pulls;
    const { consumerChannel } = shared;
    try {
      const { queue } = pipeline;
      const message = await (await shared.channel).get(deferredQueue ?? queue);
      const delivery = message && consumerChannel.receive(message, queue);
      if (deferredQueue) consumerChannel.sideQueues.add(deferredQueue);
      if (delivery && !(deferredQueue && pipeline.settlement.endIfExpired(delivery)))
        pipeline.accept(delivery);
      return delivery;
    } catch (error) {
      this.close(shared);
      throw error;
    } finally {
      if (pull === shared.pulls) this.closeWhenIdle(shared, pull);
    }
  }

  private channelFor(pipeline: Pipeline): PullChannel {
    for (const open of this.channels) if (serves(open, pipeline.plan)) return open;
    const consumerChannel = new ConsumerChannel(pipeline.plan, pipeline.deps.clock, {
      lost: () => this.channels.delete(shared),
      returned: ignore,
    });
    const channel = consumerChannel.open(this.deps.connection);
    const shared = { consumerChannel, channel, pipeline, pulls: 0 };
    this.channels.add(shared);
    return shared;
  }

  private closeWhenIdle(shared: PullChannel, pull: number): void {
    const expire = (): void => {
      if (shared.pulls !== pull) return;
      if (shared.consumerChannel.active.count > 0) this.closeWhenIdle(shared, pull);
      else this.close(shared);
    };
    if (this.channels.has(shared)) this.deps.deadlines.set(IDLE_MS, { expire });
  }

  private close(shared: PullChannel): void {
    this.channels.delete(shared);
    void shared.consumerChannel.close();
  }
}

/** A channel that is draining takes no further pulls. */
function serves({ consumerChannel, pipeline: { plan } }: PullChannel, { queue, origin }: QueuePlan): boolean {
  return !consumerChannel.isEnding && plan.queue === queue && plan.origin.via === origin.via;
}
