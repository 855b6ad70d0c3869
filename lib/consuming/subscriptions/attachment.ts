import { type Channel, isBrokerReply } from '../../broker/port.js';
import {
  POISON_QUEUE_ARGUMENT,
  poisonQueueName,
  READ_AHEAD_ARGUMENT,
  routeInto,
} from '../../broker/topology/side-queues.js';
import { Header, type IncomingMessage } from '../../messages/message.js';
import { ignore, RabbitError } from '../../primitives/errors.js';
import { onAbort, Semaphore } from '../../primitives/async.js';
import { ConsumerChannel } from '../channel/consumer-channel.js';
import { offsetOf } from '../channel/delivery-context.js';
import type { Delivery, Undo } from '../channel/delivery.js';
import { plannedPoisonQueue } from '../handlers/queue-plan.js';
import type { Pipeline } from '../pipeline/pipeline.js';
import { ACK } from '../settlement/decision.js';
import type { AttachedConsumer, FurtherConsumer } from '../pipeline/stage.js';
import { consumeReplays, explainUnstatedStream, readTail, type StreamCursor } from './stream-reading.js';

interface AttachmentEvents {
  /** The broker ended the consumer. `error` says why. */
  cancelled(error: RabbitError): void;
  /** The channel ended without being asked to. */
  lost(error: RabbitError): void;
  readonly undo: Undo;
}

const MAX_CANCEL_MS = 2000;

/** One `basic.consume` on a channel of its own, which feeds a pipeline. A subscription makes a new one for each try. */
export class Attachment implements AttachedConsumer {
  readonly consumerChannel: ConsumerChannel;
  private consumer: { readonly channel: Channel; readonly tag: string } | undefined;
  /** Cancels one of the further consumers, once, and resolves when the broker sends that one no more. */
  private readonly furtherCancels = new Set<() => Promise<void>>();
  /** A prefetch holds for the channel's next consumer, so they are added one at a time. */
  private readonly adding = new Semaphore(1);
  /** Set with the first further consumer, so that a queue without any has no listener. */
  private watchesEnding: boolean = false;
  private wasCancelled: boolean = false;

  constructor(
    private readonly pipeline: Pipeline,
    readonly prefetch: number,
    private readonly cursor: StreamCursor | undefined,
    private readonly events: AttachmentEvents,
  ) {
    const { eventLoop } = pipeline.deps;
    const { ackReserve } = pipeline.plan;
    this.consumerChannel = new ConsumerChannel(
      { ...pipeline.plan, prefetch },
      pipeline.deps.clock,
      {
        acked: cursor && ((delivery) => cursor.finished(offsetOf(delivery))),
        hasReserve: ackReserve === undefined ? undefined : () => pipeline.limiter.readyCount >= ackReserve,
        returned: (delivery) => pipeline.noteReturned(delivery),
        ending: () => eventLoop.unwatch(this.consumerChannel),
        timedOut: () => this.onCancelled(),
        lost: (error, overdue) => this.onLost(error, overdue),
      },
      events.undo,
    );
    eventLoop.watch(this.consumerChannel);
  }

  get hasConsumer(): boolean {
    return this.consumer !== undefined;
  }

  /** Declares the queue and starts to consume, unless the channel is ending by then. */
  async consume(): Promise<void> {
    const { consumerChannel, cursor } = this;
    const { plan, deps } = this.pipeline;
    const { consumerTag, exclusive, priority } = plan.options;
    await deps.topology.ensure(plan.declarations);
    this.restoreWayBack();
    const tail = cursor?.isRelative ? await readTail(this.pipeline) : undefined;
    const channel = await consumerChannel.open(deps.connection);
    await channel.prefetch(this.prefetch);
    if (consumerChannel.isEnding) return;
    const { queue } = this.pipeline;
    const since = deps.clock.now();
    const events = {
      delivered: (message: IncomingMessage) => this.onDelivery(message, queue),
      cancelled: () => this.onCancelled(),
    };
    const poisonQueue = plannedPoisonQueue(plan);
    // Only a stream refuses a priority, so one that the handler takes for a work queue is never read as one.
    const table = {
      'x-priority': priority ?? (cursor ? undefined : 0),
      [Header.streamOffset]: cursor?.position(),
      ...(poisonQueue && poisonQueue !== poisonQueueName(queue) && { [POISON_QUEUE_ARGUMENT]: poisonQueue }),
    };
    const tag = await channel
      .consume({ queue, consumerTag, exclusive, arguments: table, ...events })
      .catch((error: RabbitError) => Promise.reject(cursor ? error : explainUnstatedStream(error)));
    cursor?.attached(tail, since);
    this.consumer = { channel, tag };
    // A handler may have paused the consumer before its tag was known.
    if (consumerChannel.isEnding) void this.cancel();
    else if (cursor) await consumeReplays(channel, this.pipeline, events);
  }

  alsoConsume(request: FurtherConsumer): Promise<() => void> {
    const { consumerChannel, pipeline } = this;
    const { queue, prefetch } = request;
    if (!this.watchesEnding) onAbort(consumerChannel.ending, () => void this.cancelFurther());
    this.watchesEnding = true;
    const isOver = (): boolean => consumerChannel.isEnding || this.wasCancelled;
    return this.adding.run(async () => {
      const channel = this.consumer?.channel;
      if (!channel || isOver()) return ignore;
      await channel.prefetch(prefetch);
      if (isOver()) return ignore;
      let cancelling: Promise<void> | undefined;
      const cancel = (): Promise<void> =>
        (cancelling ??= consuming
          .then((tag) => channel.cancel(tag))
          .catch(ignore)
          .then(() => void this.furtherCancels.delete(cancel)));
      const delivered = (message: IncomingMessage): void => {
        const delivery = consumerChannel.receive(message, pipeline.queue);
        if (!delivery) return;
        if (queue !== pipeline.queue) consumerChannel.sideQueues.add(queue);
        // Cancels take one round trip each. A message that went back before this consumer's would come again at once,
        // and each return counts towards the queue's delivery limit.
        if (consumerChannel.isEnding) void cancel().then(() => pipeline.settlement.returnToBroker(delivery));
        else if (!request.takes?.(delivery)) pipeline.accept(delivery);
      };
      const table = {
        'x-priority': pipeline.plan.options.priority ?? 0,
        ...(queue === pipeline.queue && { [READ_AHEAD_ARGUMENT]: true }),
      };
      const cancelled = (): void => request.cancelled?.();
      const consuming: Promise<string> = channel.consume({ queue, arguments: table, delivered, cancelled });
      this.furtherCancels.add(cancel);
      await consuming;
      return () => void cancel();
    });
  }

  /** Resolves once the broker sends no more. Never rejects. */
  async cancel(): Promise<void> {
    const { consumer } = this;
    const { plan, deps } = this.pipeline;
    // With a single active consumer, cancelling early would hand the queue over while we still hold messages.
    if (!consumer || plan.keepsOrder) return;
    const cancelled = Promise.all([consumer.channel.cancel(consumer.tag), this.cancelFurther()]);
    await deps.clock.within(cancelled.then(ignore, ignore), MAX_CANCEL_MS, ignore);
  }

  private cancelFurther(): Promise<unknown> {
    return Promise.all([...this.furtherCancels].map((cancel) => cancel()));
  }

  /**
   * A queue that was created again has lost its binding to the `republishExchange`, by which waiting retries return. An
   * account that may not bind still consumes, and its first copy reports the refusal.
   */
  private restoreWayBack(): void {
    const { plan, deps } = this.pipeline;
    if (plan.origin.via !== '' && plan.origin.mode === 'assert' && plan.queueKind === 'work')
      deps.topology.ensure(routeInto(plan.queue, plan.origin).needs).catch(ignore);
  }

  private onDelivery(message: IncomingMessage, queue: string): void {
    const delivery = this.consumerChannel.receive(message, queue);
    if (!delivery) return;
    if (!this.cursor || this.cursor.delivered(offsetOf(delivery))) this.pipeline.accept(delivery);
    else void this.pipeline.settlement.settle(delivery, ACK);
  }

  /**
   * The broker gives no reason. What we hold of a deleted queue exists nowhere else, so it is still handled. But if the
   * queue exists, this is the consumer timeout of RabbitMQ 4.3, which has taken deliveries back.
   */
  private onCancelled(): void {
    if (this.wasCancelled) return;
    this.wasCancelled = true;
    // The channel closes only when it holds nothing, so nothing else may go on feeding it.
    void this.cancelFurther();
    this.cursor?.lost();
    const { consumerChannel, events } = this;
    const onDeleted = (): void =>
      events.cancelled(
        new RabbitError('NOT_FOUND', 'The broker cancelled the consumer; its queue may have been deleted'),
      );
    const onTimeout = (): void => {
      const error = new ConsumerTimeout(
        'PRECONDITION_FAILED',
        'The broker cancelled the consumer while it held messages, as it does after a consumer timeout; ' +
          "keep timeoutMs and prefetch so low that each message is settled within the broker's consumer_timeout",
      );
      events.cancelled(error);
      consumerChannel.lose(error);
    };
    if (consumerChannel.active.count === 0) return onDeleted();
    consumerChannel.suspendUntil(
      this.pipeline.deps.topology.checkQueue(this.pipeline.queue).then(onTimeout, onDeleted),
    );
  }

  private onLost(error: RabbitError, overdue: readonly Delivery[]): void {
    const isTimeout = error instanceof ConsumerTimeout || isBrokerReply(error, 'consumer-timeout');
    for (const stage of this.pipeline.stages)
      stage.lost?.(this.consumerChannel, isTimeout ? overdue : undefined);
    this.cursor?.lost();
    this.events.lost(this.cursor ? error : explainUnstatedStream(error));
  }
}

class ConsumerTimeout extends RabbitError {}
