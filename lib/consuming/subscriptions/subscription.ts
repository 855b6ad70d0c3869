import type { Unsubscribable } from 'rxjs';
import { backoffDelay } from '../../options/backoff.js';
import { isTransient, RabbitError } from '../../message/errors.js';
import { Header } from '../../message/header-names.js';
import type { IncomingMessage } from '../../message/message.js';
import { errorText } from '../../logging/text.js';
import { ignore, within } from '../../async/waiting.js';
import type { Channel } from '../../transport/port.js';
import { ConsumerReport } from './consumer-report.js';
import { offsetOf } from '../channel/delivery-context.js';
import { drain } from '../pipeline/drain.js';
import type { ConsumingDeps } from '../pipeline/consuming-deps.js';
import { Pipeline } from '../pipeline/pipeline.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import { ConsumerChannelSet } from '../channel/consumer-channel-set.js';
import { ConsumerChannel } from '../channel/consumer-channel.js';
import { StreamCursor } from './stream-cursor.js';
import { readTail } from './stream-tail.js';

type State =
  | { readonly name: 'paused' }
  /** Waits for the connection, or for `timer`. */
  | { readonly name: 'detached'; readonly timer?: NodeJS.Timeout }
  | { readonly name: 'attaching'; readonly consumerChannel: ConsumerChannel; readonly done: Promise<void> }
  | {
      readonly name: 'consuming';
      readonly consumerChannel: ConsumerChannel;
      readonly channel: Channel;
      readonly tag: string;
    };

export interface ConsumerStatus {
  readonly queue: string;
  readonly handlers: readonly string[];
  /** `down`: it should be consuming, and is not. */
  readonly state: 'consuming' | 'paused' | 'down';
  /** Why it is down. */
  readonly error?: string;
}

const STABLE_AFTER_MS = 5000;
const MAX_CANCEL_MS = 2000;

/** Keeps one consumer attached to one queue. It owns its channel, and replays its own setup. */
export class Subscription {
  readonly names: readonly string[];
  private state: State = { name: 'paused' };
  private failures: number = 0;
  private attachedAt: number = 0;
  private readonly consumerChannels = new ConsumerChannelSet();
  private readonly report: ConsumerReport;
  private readonly pipeline: Pipeline;
  private readonly cursor: StreamCursor | undefined;
  private watch: Unsubscribable | undefined;

  constructor(
    readonly plan: QueuePlan,
    private readonly deps: ConsumingDeps,
  ) {
    this.names = plan.handlers.map(({ name }) => name);
    this.report = new ConsumerReport(plan, this.names, deps);
    this.pipeline = new Pipeline(plan, deps);
    this.cursor = plan.queueKind === 'stream' ? new StreamCursor(plan.options.offset ?? 'next') : undefined;
  }

  get queue(): string {
    return this.deps.topology.presentName(this.plan.queue);
  }

  get inFlight(): number {
    return this.consumerChannels.inFlight;
  }

  status(): ConsumerStatus {
    const { name } = this.state;
    const status = { queue: this.queue, handlers: this.names };
    if (name === 'consuming' || name === 'paused') return { ...status, state: name };
    return {
      ...status,
      state: 'down',
      error: this.deps.connection.unavailableReason ?? this.report.lastError ?? 'attaching',
    };
  }

  /** Resolves after the first try, and rejects if the broker refused it. Either way it keeps trying. */
  async start(): Promise<void> {
    if (this.state.name === 'paused') {
      // No consumer was there to be told if the queue went during the pause.
      if (this.attachedAt > 0) this.deps.topology.forget(this.plan.declarations);
      this.watch = this.deps.connection.changes$.subscribe((change) => change === 'opened' && this.attach());
      this.enter({ name: 'detached' });
      this.attach();
    }
    if (this.state.name === 'attaching') await this.state.done;
  }

  /** Resolves once nothing new will start. Running handlers finish in their own time. */
  async pause(): Promise<void> {
    const { state } = this;
    this.watch?.unsubscribe();
    this.enter({ name: 'paused' });
    // With a single active consumer, cancelling early would hand over while we still hold messages.
    const isCancelled = state.name === 'consuming' && !this.plan.keepsOrder;
    const cancelled = isCancelled ? state.channel.cancel(state.tag).catch(ignore) : Promise.resolve();
    for (const consumerChannel of this.consumerChannels.all) consumerChannel.stopStarting();
    this.pipeline.sweep();
    if ('consumerChannel' in state) this.consumerChannels.retire(state.consumerChannel);
    if (state.name === 'consuming') this.report.tell('consumer-stopped');
    await within(cancelled, MAX_CANCEL_MS, ignore);
  }

  /** Pauses, and waits for running handlers until `graceMs` have passed. */
  async stop(graceMs: number): Promise<void> {
    const paused = this.pause();
    await Promise.all([
      paused,
      ...this.consumerChannels.all.map((consumerChannel) => drain(consumerChannel, this.pipeline, graceMs)),
    ]);
  }

  private attach(): void {
    if (this.state.name !== 'detached' || !this.deps.connection.raw) return;
    const consumerChannel: ConsumerChannel = new ConsumerChannel(this.plan, {
      lost: (error) => this.onLost(consumerChannel, error),
      acked: this.cursor && ((delivery) => this.cursor?.finished(offsetOf(delivery))),
      returned: (delivery) => this.deps.crashLoops.noteReturned(delivery),
    });
    const done = this.consume(consumerChannel).catch((error: unknown) => {
      const wasWanted = this.isCurrent(consumerChannel);
      this.onDown(consumerChannel, error);
      consumerChannel.stopStarting();
      this.consumerChannels.retire(consumerChannel);
      if (!isTransient(error) && (wasWanted || this.state.name === 'detached'))
        throw this.report.refusal(error);
    });
    done.catch(ignore);
    this.consumerChannels.add(consumerChannel);
    this.enter({ name: 'attaching', consumerChannel, done });
  }

  private async consume(consumerChannel: ConsumerChannel): Promise<void> {
    const { plan, deps, cursor } = this;
    const { consumerTag, exclusive, priority } = plan.options;
    // Messages that an earlier session still holds must be back in the queue before later ones are taken.
    await Promise.all(plan.keepsOrder ? this.consumerChannels.closings : []);
    await deps.topology.ensure(plan.declarations);
    const tail = cursor?.isRelative ? await readTail(deps.connection, this.queue) : undefined;
    const channel = await consumerChannel.open(deps.connection);
    await channel.prefetch(plan.prefetch);
    if (!this.isCurrent(consumerChannel)) return;
    const { queue } = this;
    const since = new Date();
    const tag = await channel.consume({
      queue,
      consumerTag,
      exclusive,
      arguments: { 'x-priority': priority, [Header.streamOffset]: cursor?.position() },
      delivered: (message) => this.onDelivery(consumerChannel, message, queue),
      cancelled: () => this.onCancelled(consumerChannel),
    });
    cursor?.attached(tail, since);
    if (!this.isCurrent(consumerChannel)) return;
    this.enter({ name: 'consuming', consumerChannel, channel, tag });
    this.attachedAt = Date.now();
    this.report.started();
  }

  private onDelivery(consumerChannel: ConsumerChannel, message: IncomingMessage, queue: string): void {
    const delivery = consumerChannel.receive(message, queue);
    if (!delivery) return;
    this.cursor?.delivered(offsetOf(delivery));
    this.pipeline.accept(delivery);
  }

  /** What we hold of a deleted queue exists nowhere else, so it is still handled. */
  private onCancelled(consumerChannel: ConsumerChannel): void {
    if (!this.isCurrent(consumerChannel)) return;
    this.report.tell('consumer-cancelled');
    this.deps.topology.forgetQueue(this.plan.queue);
    this.onDown(
      consumerChannel,
      new RabbitError('NOT_FOUND', 'The broker cancelled the consumer; its queue may have been deleted'),
    );
    this.consumerChannels.retire(consumerChannel);
  }

  private onLost(consumerChannel: ConsumerChannel, error: RabbitError): void {
    this.consumerChannels.delete(consumerChannel);
    this.pipeline.sweep();
    this.report.channelLost(error);
    this.onDown(consumerChannel, error);
  }

  private onDown(consumerChannel: ConsumerChannel, cause: unknown): void {
    if (!this.isCurrent(consumerChannel)) return;
    const { connection, topology } = this.deps;
    const error =
      cause instanceof RabbitError ? cause : new RabbitError('CONFIG', errorText(cause), { cause });
    if (this.state.name === 'consuming') {
      if (Date.now() - this.attachedAt > STABLE_AFTER_MS || error.code === 'CONNECTION_LOST')
        this.failures = 0;
      this.report.tell('consumer-stopped', error);
    }
    if (error.code === 'NOT_FOUND') topology.forget(this.plan.declarations);
    if (!connection.recovery) {
      this.watch?.unsubscribe();
      this.enter({ name: 'detached' });
    } else {
      const delayMs = backoffDelay(connection.recovery, ++this.failures);
      this.enter({ name: 'detached', timer: setTimeout(() => this.attach(), delayMs) });
    }
    this.report.down(error);
  }

  private isCurrent(consumerChannel: ConsumerChannel): boolean {
    return 'consumerChannel' in this.state && this.state.consumerChannel === consumerChannel;
  }

  private enter(next: State): void {
    if (this.state.name === 'detached') clearTimeout(this.state.timer);
    this.state = next;
  }
}
