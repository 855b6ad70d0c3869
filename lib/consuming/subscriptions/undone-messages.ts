import type { IncomingMessage } from '../../messages/message.js';
import { ignore } from '../../primitives/errors.js';
import { ConsumerChannel } from '../channel/consumer-channel.js';
import type { Delivery, Undo } from '../channel/delivery.js';
import type { Pipeline } from '../pipeline/pipeline.js';

const COPY_PAUSE_MS = 5000;

/**
 * The messages of one queue that were acked, and whose effects a database's failover has undone since. The broker no
 * longer has them. Where order matters they run again in this process, ahead of the queue. Otherwise, and when this
 * instance no longer consumes, copies put them back into the queue.
 */
export class UndoneMessages {
  /** A message stays here until it is acked again, or its copy is confirmed. */
  private readonly waiting = new Set<IncomingMessage>();
  /** Gives the order. A second failover can undo a message again while later ones still wait from the first. */
  private readonly firstHandledAt = new WeakMap<IncomingMessage, number>();
  private readonly taken = new Set<IncomingMessage>();
  /** Set from a round of copies that left messages behind, until one leaves none. */
  private isStuck: boolean = false;

  /** `willAttach` says whether the subscription is consuming, or means to. */
  constructor(
    private readonly pipeline: Pipeline,
    private readonly subscription: { willAttach(): boolean; reattach(): void },
  ) {}

  readonly add: Undo = (handled) => {
    for (const { message, at } of handled) {
      this.waiting.add(message);
      if (!this.firstHandledAt.has(message)) this.firstHandledAt.set(message, at);
    }
    if (this.runsHere) this.subscription.reattach();
    else this.copyToQueue();
  };

  /** Call it before the channel consumes, so that these messages take their keys first. */
  runOn(channel: ConsumerChannel): void {
    if (this.waiting.size === 0 || channel.isEnding || !this.runsHere) return;
    const onReturn = (): void => (channel.isEnding && this.runsHere ? undefined : this.copyToQueue());
    for (const delivery of this.take(channel, onReturn)) this.pipeline.proceed(delivery);
  }

  copyToQueue(): void {
    const { plan, settlement } = this.pipeline;
    // Every reader of a stream would get a copy.
    if (this.waiting.size === this.taken.size || plan.queueKind !== 'work') return;
    const channel = new ConsumerChannel(plan, this.pipeline.deps.clock, { lost: ignore, returned: ignore });
    const copies = this.take(channel, ignore).map((delivery) => settlement.replace(delivery, false));
    void Promise.all(copies)
      .then(() => channel.close())
      .then(() => this.copyRestLater());
  }

  private copyRestLater(): void {
    const { deps, queue } = this.pipeline;
    const left = this.waiting.size - this.taken.size;
    if (left > 0 && !this.isStuck) {
      const what = `${left} messages of queue "${queue}", whose effects the database has lost`;
      deps.log.error(
        `${what}, could not be put back. Next: further tries; if the app stops first, they are lost.`,
      );
    }
    this.isStuck = left > 0;
    if (this.isStuck && deps.connection.closedBecause === undefined)
      deps.clock.after(COPY_PAUSE_MS, () => this.copyToQueue()).unref();
  }

  private get runsHere(): boolean {
    const { plan } = this.pipeline;
    return plan.queueKind !== 'work' || (plan.keepsOrder && this.subscription.willAttach());
  }

  private take(channel: ConsumerChannel, onReturn: () => void): Delivery[] {
    return [...this.waiting]
      .filter((message) => !this.taken.has(message))
      .sort((a, b) => this.firstHandledAt.get(a)! - this.firstHandledAt.get(b)!)
      .map((message) => {
        this.taken.add(message);
        return channel.receiveAgain(message, this.pipeline.queue, (isAcked) => {
          this.taken.delete(message);
          if (isAcked) this.waiting.delete(message);
          else queueMicrotask(onReturn);
        });
      });
  }
}
