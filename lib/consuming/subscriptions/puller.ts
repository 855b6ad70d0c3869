import { configError, hasCode, type RabbitError } from '../../message/errors.js';
import type { Channel } from '../../transport/port.js';
import type { Delivery } from '../channel/delivery.js';
import { drain } from '../pipeline/drain.js';
import type { ConsumingDeps } from '../pipeline/consuming-deps.js';
import { Pipeline } from '../pipeline/pipeline.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import { ConsumerChannel } from '../channel/consumer-channel.js';
import { isStream } from './stream-tail.js';

interface PullChannel {
  readonly consumerChannel: ConsumerChannel;
  readonly channel: Promise<Channel>;
  pulls: number;
}

const IDLE_MS = 1000;
const MAX_KNOWN_QUEUES = 1000;

export function streamPullError(): RabbitError {
  return configError(['consumers.pull cannot read a stream queue; use consumers.stream']);
}

/** Fetches single messages. Pulls from one queue share a channel, which closes when it has been idle. */
export class Pullers {
  private readonly byQueue = new Map<string, PullChannel>();
  private readonly consumerChannels = new Map<ConsumerChannel, Pipeline>();

  /** Queues that are known not to be streams. */
  private readonly pullable = new Set<string>();

  constructor(private readonly deps: ConsumingDeps) {}

  get inFlight(): number {
    return [...this.consumerChannels.keys()].reduce((sum, { active }) => sum + active.count, 0);
  }

  /** Sends the next message down the pipeline, and gives `undefined` when the queue is empty. */
  async fetch(plan: QueuePlan): Promise<Delivery | undefined> {
    const { connection, topology, connectTimeoutMs } = this.deps;
    await connection.whenOpen(connectTimeoutMs);
    for (let isFirst = true; ; isFirst = false) {
      if (!topology.isDeclared(plan.declarations)) await topology.ensure(plan.declarations);
      try {
        if (plan.mayBeQuorum && !this.pullable.has(plan.queue)) await this.refuseStream(plan);
        return await this.get(plan);
      } catch (error) {
        if (!isFirst || !hasCode(error, 'NOT_FOUND')) throw error;
        topology.forget(plan.declarations);
      }
    }
  }

  async stop(graceMs: number): Promise<void> {
    this.byQueue.clear();
    await Promise.all(
      [...this.consumerChannels].map(([consumerChannel, pipeline]) =>
        drain(consumerChannel, pipeline, graceMs),
      ),
    );
    this.consumerChannels.clear();
  }

  /** The broker answers `basic.get` on a stream by closing the connection, so the queue's type is asked for first. */
  private async refuseStream({ queue }: QueuePlan): Promise<void> {
    const { connection, topology } = this.deps;
    if (await isStream(connection, topology.presentName(queue))) throw streamPullError();
    if (this.pullable.size >= MAX_KNOWN_QUEUES) this.pullable.clear();
    this.pullable.add(queue);
  }

  private async get(plan: QueuePlan): Promise<Delivery | undefined> {
    const key = `${plan.queue}\0${plan.origin.via}`;
    const pipeline = new Pipeline(plan, this.deps, true);
    const shared = this.byQueue.get(key) ?? this.open(key, plan, pipeline);
    const pull = ++shared.pulls;
    const { consumerChannel } = shared;
    try {
      const queue = this.deps.topology.presentName(plan.queue);
      const message = await (await shared.channel).get(queue);
      const delivery = message && consumerChannel.receive(message, queue);
      if (delivery) pipeline.accept(delivery);
      return delivery;
    } catch (error) {
      this.forget(key, shared);
      void consumerChannel.close();
      throw error;
    } finally {
      if (pull === shared.pulls) this.closeWhenIdle(key, shared, pull);
    }
  }

  private open(key: string, plan: QueuePlan, pipeline: Pipeline): PullChannel {
    const consumerChannel = new ConsumerChannel(plan, {
      lost: () => this.forget(key, shared),
      returned: () => undefined,
    });
    const shared = { consumerChannel, channel: consumerChannel.open(this.deps.connection), pulls: 0 };
    this.byQueue.set(key, shared);
    this.consumerChannels.set(consumerChannel, pipeline);
    return shared;
  }

  private closeWhenIdle(key: string, shared: PullChannel, pull: number): void {
    const expire = (): void => {
      if (shared.pulls !== pull) return;
      if (shared.consumerChannel.active.count > 0) return this.closeWhenIdle(key, shared, pull);
      this.forget(key, shared);
      void shared.consumerChannel.close();
    };
    if (this.consumerChannels.has(shared.consumerChannel)) this.deps.deadlines.set(IDLE_MS, { expire });
  }

  private forget(key: string, shared: PullChannel): void {
    if (this.byQueue.get(key) === shared) this.byQueue.delete(key);
    this.consumerChannels.delete(shared.consumerChannel);
  }
}
