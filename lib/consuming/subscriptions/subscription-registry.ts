import { errorText, RabbitError } from '../../primitives/errors.js';
import { type QueuePlan, replayRoute } from '../handlers/queue-plan.js';
import type { ConsumerStatus, StageClass } from '../pipeline/stage.js';
import type { ConsumingDeps } from '../settlement/consuming-deps.js';
import { STAGES } from '../stages/stages.js';
import { Pullers } from './puller.js';
import { isShared, type StoredPauses } from './stored-pauses.js';
import { Subscription } from './subscription.js';

interface Member {
  readonly unregister: () => void;
  /** For a stream, which ends when it is stopped. */
  readonly onStop?: () => void;
}

/** All the consumers of one connection. None starts before `open`, or after `close`. */
export class SubscriptionRegistry {
  /** The built-in stages, and those that entry points add. */
  readonly stages: StageClass[] = [...STAGES];
  readonly pullers: Pullers;
  private phase: 'booting' | 'open' | 'closed' = 'booting';
  private readonly members = new Map<Subscription, Member>();
  /** The members that should run once the app has bootstrapped. */
  private readonly wanted = new WeakSet<Subscription>();
  private readonly leaving = new Set<Promise<void>>();

  constructor(
    private readonly deps: ConsumingDeps,
    readonly pauses: StoredPauses,
  ) {
    this.pullers = new Pullers(deps, this.stages);
  }

  get all(): Subscription[] {
    return [...this.members.keys()];
  }

  get plans(): QueuePlan[] {
    return this.all.map(({ plan }) => plan);
  }

  /** Deliveries that are not settled. */
  get inFlight(): number {
    return this.all.reduce((sum, { inFlight }) => sum + inFlight, this.pullers.inFlight);
  }

  statuses(): ConsumerStatus[] {
    return this.all.map((subscription) =>
      this.phase === 'booting' && this.wanted.has(subscription)
        ? { ...subscription.status(), state: 'down', error: 'the app has not bootstrapped' }
        : this.statusOf(subscription),
    );
  }

  /** For the test kit, which does not wait for a standby's next look. Resolves with whether any took over. */
  async takeOverVacantQueues(): Promise<boolean> {
    const tried = await Promise.all(this.all.map((subscription) => subscription.takeOverIfVacant()));
    return tried.includes(true);
  }

  assertNotClosed(): void {
    if (this.phase === 'closed')
      throw new RabbitError('CLOSED', 'No consumer can start: the app is shutting down');
  }

  register(plan: QueuePlan, onStop?: () => void): Subscription {
    this.assertNotClosed();
    const subscription = new Subscription(plan, this.deps, this.stages, this.pauses);
    const { topology } = this.deps;
    const unregister = topology.register(plan.declarations);
    const needsNoRenewal = (): boolean => this.phase !== 'open' || subscription.channel !== undefined;
    const replays = replayRoute(plan);
    const ends = [
      topology.keeper.keep(plan.queue, [...plan.declarations, ...plan.onFailure], needsNoRenewal),
      replays && topology.keeper.keep(replays.queue, replays.needs, needsNoRenewal),
      unregister,
      this.pauses.follow(plan, () => this.followPause(subscription)),
    ];
    this.members.set(subscription, { unregister: () => ends.forEach((end) => end?.()), onStop });
    if (plan.options.autoStart !== false) this.wanted.add(subscription);
    return subscription;
  }

  onQueue(name: string): Subscription[] {
    const found = this.all.filter(({ queue }) => queue === name);
    if (found.length > 0) return found;
    throw new RabbitError('NOT_FOUND', `This instance has no consumer of the queue "${name}"`);
  }

  /** Finds consumers by a handler's name or, failing that, by their queue's. */
  named(name: string): Subscription[] {
    const { all } = this;
    const byName = all.filter(({ plan }) => plan.names.includes(name));
    const found = byName.length > 0 ? byName : all.filter(({ queue }) => queue === name);
    if (found.length > 0) return found;
    const known = [...new Set(all.flatMap(({ plan }) => plan.names))].join(', ') || 'none';
    throw new RabbitError('CONFIG', `No consumer is named "${name}"; the names are: ${known}`);
  }

  async open(): Promise<void> {
    if (this.phase !== 'booting') return;
    this.phase = 'open';
    const wanted = this.all.filter((subscription) => this.wanted.has(subscription));
    await Promise.all(wanted.map((subscription) => this.start(subscription)));
    await Promise.all(wanted.map((subscription) => subscription.finishBooting()));
  }

  async start(subscription: Subscription): Promise<void> {
    this.assertNotClosed();
    this.wanted.add(subscription);
    if (this.phase !== 'open' || !this.members.has(subscription)) return;
    if (this.pauses.of(subscription.plan)) return;
    await subscription.start();
    const { origin, onFailure, handlers } = subscription.plan;
    if (origin.mode !== 'check' || !this.deps.connection.raw || handlers.every(({ kind }) => kind === 'rpc'))
      return;
    await this.deps.topology.ensure(onFailure).catch((error: unknown) => {
      this.deps.log.warn(`Messages that fail will stay unacked until this is fixed: ${errorText(error)}`);
    });
  }

  pause(subscription: Subscription): Promise<void> {
    this.wanted.delete(subscription);
    return subscription.pause();
  }

  async stop(subscription: Subscription): Promise<void> {
    this.wanted.delete(subscription);
    await subscription.stop(this.deps.shutdownTimeoutMs);
    this.members.get(subscription)?.onStop?.();
  }

  /** Stops a consumer for good. Its queue stays on the broker, but is no longer recovered. */
  remove(subscription: Subscription, graceMs: number = this.deps.shutdownTimeoutMs): Promise<void> {
    this.members.get(subscription)?.unregister();
    this.members.delete(subscription);
    const stopped = subscription.stop(graceMs).finally(() => {
      subscription.dispose();
      this.leaving.delete(stopped);
    });
    this.leaving.add(stopped);
    return stopped;
  }

  async stopAll(): Promise<void> {
    const stopping = this.all.map((subscription) => this.stop(subscription));
    await Promise.all([...stopping, ...this.leaving, this.pullers.stop(this.deps.shutdownTimeoutMs)]);
  }

  async close(): Promise<void> {
    this.phase = 'closed';
    await this.stopAll();
    for (const subscription of this.all) subscription.dispose();
  }

  /** A stored pause leaves `wanted` alone, so its end starts only what this instance has not paused itself. */
  private async followPause(subscription: Subscription): Promise<void> {
    if (this.phase !== 'open' || !this.wanted.has(subscription)) return;
    await (this.pauses.of(subscription.plan) ? subscription.pause() : this.start(subscription));
  }

  private statusOf(subscription: Subscription): ConsumerStatus {
    const { plan } = subscription;
    const pausedEverywhere = this.pauses.of(plan);
    const ignoresPause = isShared(plan) ? this.pauses.obstacleOf(plan) : undefined;
    return {
      ...subscription.status(),
      ...(pausedEverywhere && { pausedEverywhere }),
      ...(ignoresPause && { ignoresPause }),
    };
  }
}
