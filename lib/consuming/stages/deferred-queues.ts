import { isBrokerReply } from '../../broker/port.js';
import { deferredQueue, deferredQueueNames, deferredTopology } from '../../broker/topology/side-queues.js';
import type { Timer } from '../../primitives/clock.js';
import { errorText, hasCode, isTransient } from '../../primitives/errors.js';
import { awaitSettles } from '../channel/acks.js';
import type { Delivery } from '../channel/delivery.js';
import type { AttachedConsumer, Stage, StageHost } from '../pipeline/stage.js';
import { findDeferredQueues, mayHaveDeferredQueues } from './deferred-search.js';

/** Keeps the search for an earlier `fairBy`'s queues out of the boot. */
const FIRST_SEARCH_MS = 3000;
/** Another instance may have had `fairBy` for a while, as in a deploy that was rolled back. */
const SEARCH_AGAIN_MS = 3_600_000;
const RETRY_MS = 5000;
const RETRY_REFUSED_MS = 300_000;

/**
 * Consumes from a work queue's deferred queues on the channel of its consumer, so that whatever stops, rests or limits
 * that consumer covers them too. With `fairBy` it creates them. As a stage of its own, it drains those that an earlier
 * `fairBy` has left.
 */
export class DeferredQueues implements Stage {
  static for(host: StageHost): Stage | undefined {
    const { plan, isPulled } = host;
    return !plan.defers && !isPulled && mayHaveDeferredQueues(plan) ? new DeferredQueues(host) : undefined;
  }

  /** Why the broker does not let this instance use the queues. */
  refusal: string | undefined;
  /** The queues that are known to exist. */
  private names: readonly string[] = [];
  private mayRead: boolean = false;
  private consumer: AttachedConsumer | undefined;
  /** The consumer that all of the queues feed. */
  private fed: AttachedConsumer | undefined;
  private isOpening: boolean = false;
  private isDisposed: boolean = false;
  private timer: Timer | undefined;
  private unkeep: (() => void)[] = [];

  constructor(private readonly host: StageHost) {
    if (host.plan.defers) this.keep(deferredQueueNames(host.plan.queue));
  }

  /** Whether this instance would handle a message that it deferred now. */
  get isConsuming(): boolean {
    return this.fed?.consumerChannel.isEnding === false;
  }

  resumed(): void {
    if (!this.host.plan.defers && !this.timer) this.openAfter(FIRST_SEARCH_MS);
  }

  attached(consumer: AttachedConsumer): void {
    this.consumer = consumer;
    if (this.names.length > 0 && this.refusal === undefined) void this.open();
  }

  disposed(): void {
    this.isDisposed = true;
    this.timer?.cancel();
    this.keep([]);
  }

  private openAfter(delayMs: number): void {
    this.timer?.cancel();
    if (!this.isDisposed) this.timer = this.host.deps.clock.after(delayMs, () => void this.open()).unref();
  }

  private async open(): Promise<void> {
    if (this.isOpening) return;
    const { consumer } = this;
    this.isOpening = true;
    try {
      await (this.host.plan.defers ? this.declare() : this.search());
      if (this.names.length > 0 && consumer && consumer !== this.fed) await this.feed(consumer);
      this.refusal = undefined;
    } catch (error) {
      this.onFailure(error);
    }
    this.isOpening = false;
    if (this.consumer !== consumer && this.consumer) this.attached(this.consumer);
  }

  private async declare(): Promise<void> {
    const { plan, deps } = this.host;
    const needs = deferredTopology(plan.spec, plan.origin);
    // Consuming from a missing queue would close the channel, and no consumer was there to be told if one went.
    deps.topology.forget(needs.filter(({ kind }) => kind === 'queue'));
    await deps.topology.ensure(needs);
  }

  private async search(): Promise<void> {
    const { plan, deps, consumer } = this.host;
    const found = await findDeferredQueues(plan, deps.topology, {
      wereFound: this.names.length > 0,
      mayConfigure: consumer?.mayConfigure !== false,
    });
    this.keep(found?.map(({ name }) => name) ?? []);
    if (found?.length === 0) this.openAfter(SEARCH_AGAIN_MS);
  }

  private async feed(consumer: AttachedConsumer): Promise<void> {
    const { consumerChannel, prefetch } = consumer;
    if (consumerChannel.isEnding) return;
    if (!this.mayRead) await this.tryReading();
    // The queue was deleted, or a consumer timeout has taken its deliveries back.
    const cancelled = (): void => (consumerChannel.isEnding ? undefined : this.host.consumer?.reattach());
    const takes = (delivery: Delivery): boolean => this.host.settlement.endIfExpired(delivery);
    try {
      await Promise.all(
        this.names.map((queue) => consumer.alsoConsume({ queue, prefetch, cancelled, takes })),
      );
    } catch (error) {
      this.mayRead = false;
      throw error;
    }
    this.fed = consumer;
  }

  /** A refusal closes its channel, which must not be the one on which handlers are at work. */
  private async tryReading(): Promise<void> {
    const channel = await this.host.deps.connection.openChannel('plain');
    try {
      for (const name of this.names) await awaitSettles(channel, name);
      this.mayRead = true;
    } finally {
      await channel.close();
    }
  }

  private onFailure(error: unknown): void {
    const { plan, deps, subject } = this.host;
    const isDeclaredAgain = hasCode(error, 'NOT_FOUND') && (plan.origin.mode === 'assert' || !plan.defers);
    // A consumer timeout closes the shared channel, and so fails whatever was under way on it.
    const passes = isTransient(error) || hasCode(error, 'CLOSED') || isBrokerReply(error, 'consumer-timeout');
    const isRefusal = !passes && !isDeclaredAgain;
    this.openAfter(isRefusal ? RETRY_REFUSED_MS : RETRY_MS);
    if (!isRefusal || this.refusal === errorText(error)) return;
    this.refusal = errorText(error);
    const effect = plan.defers ? 'fairBy has no effect' : 'their messages wait';
    deps.log.error(
      `${subject} cannot use the queues "${plan.queue}.deferred.<n>", so ${effect}: ${this.refusal}. ` +
        'The account must be able to declare them and read from them. Next: another try in five minutes.',
    );
  }

  /** An `expires` policy would delete the queues while the consumer is away. */
  private keep(names: readonly string[]): void {
    const { plan, deps } = this.host;
    const earlier = this.unkeep;
    const needsNoRenewal = (): boolean => this.isConsuming || this.refusal !== undefined;
    this.names = this.isDisposed ? [] : names;
    this.unkeep = this.names.map((name) =>
      deps.topology.keeper.keep(name, [deferredQueue(name, plan.spec, plan.origin)], needsNoRenewal),
    );
    for (const end of earlier) end();
  }
}
