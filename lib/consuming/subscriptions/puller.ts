import { hasCode } from '../../message/errors.js';
import type { Channel } from '../../transport/port.js';
import type { Delivery } from '../channel/delivery.js';
import { drain } from '../pipeline/drain.js';
import type { ConsumingDeps } from '../pipeline/consuming-deps.js';
import { Pipeline } from '../pipeline/pipeline.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import { ConsumerChannel } from '../channel/consumer-channel.js';

interface Line {
  readonly consumerChannel: ConsumerChannel;
  readonly channel: Promise<Channel>;
  pulls: number;
}

const IDLE_MS = 1000;

/** Fetches single messages. Pulls from one queue share a channel, which closes when it has been idle. */
export class Pullers {
  private readonly lines = new Map<string, Line>();
  private readonly consumerChannels = new Map<ConsumerChannel, Pipeline>();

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
        return await this.get(plan);
      } catch (error) {
        if (!isFirst || !hasCode(error, 'NOT_FOUND')) throw error;
        topology.forget(plan.declarations);
      }
    }
  }

  async stop(graceMs: number): Promise<void> {
    this.lines.clear();
    await Promise.all(
      [...this.consumerChannels].map(([consumerChannel, pipeline]) =>
        drain(consumerChannel, pipeline, graceMs),
      ),
    );
    this.consumerChannels.clear();
  }

  private async get(plan: QueuePlan): Promise<Delivery | undefined> {
    const key = `${plan.queue}\0${plan.origin.via}`;
    const pipeline = new Pipeline(plan, this.deps, true);
    const line = this.lines.get(key) ?? this.open(key, plan, pipeline);
    const pull = ++line.pulls;
    const { consumerChannel } = line;
    try {
      const queue = this.deps.topology.presentName(plan.queue);
      const message = await (await line.channel).get(queue);
      const delivery = message && consumerChannel.receive(message, queue);
      if (delivery) pipeline.accept(delivery);
      return delivery;
    } catch (error) {
      this.forget(key, line);
      void consumerChannel.close();
      throw error;
    } finally {
      if (pull === line.pulls) this.closeWhenIdle(key, line, pull);
    }
  }

  private open(key: string, plan: QueuePlan, pipeline: Pipeline): Line {
    const consumerChannel = new ConsumerChannel(plan, {
      lost: () => this.forget(key, line),
      returned: () => undefined,
    });
    const line = { consumerChannel, channel: consumerChannel.open(this.deps.connection), pulls: 0 };
    this.lines.set(key, line);
    this.consumerChannels.set(consumerChannel, pipeline);
    return line;
  }

  private closeWhenIdle(key: string, line: Line, pull: number): void {
    const expire = (): void => {
      if (line.pulls !== pull) return;
      if (line.consumerChannel.active.count > 0) return this.closeWhenIdle(key, line, pull);
      this.forget(key, line);
      void line.consumerChannel.close();
    };
    if (this.consumerChannels.has(line.consumerChannel)) this.deps.deadlines.set(IDLE_MS, { expire });
  }

  private forget(key: string, line: Line): void {
    if (this.lines.get(key) === line) this.lines.delete(key);
    this.consumerChannels.delete(line.consumerChannel);
  }
}
