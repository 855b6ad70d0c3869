import type { Unsubscribable } from 'rxjs';
import { cleanScope } from '../../primitives/async.js';
import { backoffDelay } from '../../primitives/backoff.js';
import { errorText, ignore, isTransient, RabbitError } from '../../primitives/errors.js';
import type { ConsumerChannel } from '../channel/consumer-channel.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import { demandOf } from '../pipeline/phases.js';
import { Pipeline } from '../pipeline/pipeline.js';
import type { ConsumerControl, ConsumerStatus, Demand, StageClass } from '../pipeline/stage.js';
import type { ConsumingDeps } from '../settlement/consuming-deps.js';
import { ActiveRole } from './active-role.js';
import { Attachment } from './attachment.js';
import type { StoredPauses } from './stored-pauses.js';
import { StreamCursor } from './stream-reading.js';
import {
  cancelWait,
  type ConsumerActivity,
  ConsumerReport,
  isActive,
  isStandingBy,
  type SubscriptionState,
} from './subscription-state.js';
import { UndoneMessages } from './undone-messages.js';

const STABLE_AFTER_MS = 5000;

/** Keeps one consumer attached to one queue, through pauses, lost channels and reconnects. */
export class Subscription implements ConsumerControl {
  private readonly role: ActiveRole | undefined;
  private state: SubscriptionState = { name: 'paused' };
  private failures: number = 0;
  private attachedAt: number | undefined;
  private stoppedAt: number | undefined;
  /** When the consumer last began to attach, by the clock of delays, and with which prefetch. */
  private asked = { at: 0, prefetch: 0 };
  /** The current channel, and earlier ones whose handlers are still finishing. */
  private readonly channels = new Set<ConsumerChannel>();
  private readonly report: ConsumerReport;
  private readonly pipeline: Pipeline;
  private readonly cursor: StreamCursor | undefined;
  private readonly undone: UndoneMessages;
  private cancelling: Promise<void> | undefined;
  private watch: Unsubscribable | undefined;

  constructor(
    readonly plan: QueuePlan,
    private readonly deps: ConsumingDeps,
    stages: readonly StageClass[],
    private readonly pauses: StoredPauses,
  ) {
    this.pipeline = new Pipeline(plan, deps, stages, this);
    this.report = new ConsumerReport(this.pipeline);
    this.cursor = plan.queueKind === 'stream' ? new StreamCursor(plan.options.offset ?? 'next') : undefined;
    this.role = plan.hasActiveRole ? new ActiveRole(this.pipeline) : undefined;
    this.undone = new UndoneMessages(this.pipeline, {
      willAttach: () => this.state.name !== 'paused' && !isStandingBy(this.state),
      reattach: () => this.reattach(),
    });
  }

  get queue(): string {
    return this.pipeline.queue;
  }

  get channel(): ConsumerChannel | undefined {
    return this.state.name === 'consuming' ? this.state.attachment.consumerChannel : undefined;
  }

  get attachedForMs(): number {
    return this.deps.clock.delays().elapsed() - this.asked.at;
  }

  get mayConfigure(): boolean {
    return !this.pauses.isForbidden(this.plan.queue);
  }

  get inFlight(): number {
    return [...this.channels].reduce((sum, { active }) => sum + active.count, 0);
  }

  /** Whether a stage wants the queue to take no messages until further notice. */
  get isHeldOff(): boolean {
    return this.demand.isOff;
  }

  get hangCause(): string | undefined {
    return this.pipeline.stalls.hangCause;
  }

  activity(): ConsumerActivity {
    const { channel } = this;
    return {
      plan: this.plan,
      started: this.pipeline.limiter.started,
      held: channel?.held().filter(({ runner }) => !runner).length ?? 0,
      busyForMs: channel?.busyForMs ?? 0,
      stoppedAt: isActive(this.state) ? undefined : this.stoppedAt,
    };
  }

  status(): ConsumerStatus {
    return this.report.status(this.state, this.waitsForHandlers);
  }

  /** Resolves after the first try, and rejects if the broker refused it. Either way it keeps trying. */
  async start(): Promise<void> {
    if (this.state.name === 'paused') {
      // No consumer was there to be told if the queue went during the pause.
      if (this.attachedAt !== undefined) this.deps.topology.forget(this.plan.declarations);
      this.watch = this.deps.connection.changes$.subscribe((change) => change === 'opened' && this.attach());
      for (const stage of this.pipeline.stages) stage.resumed?.();
      this.enter({ name: 'detached' });
      cleanScope().runInAsyncScope(() => this.attach());
    }
    // The caller may be one of those handlers, or something that they wait for.
    if (this.state.name === 'attaching' && !this.waitsForHandlers) await this.state.done;
  }

  /** Waits for what the stages must do before the boot goes on. */
  async finishBooting(): Promise<void> {
    const { channel } = this;
    if (channel) await Promise.all(this.pipeline.stages.flatMap((stage) => stage.booted?.(channel) ?? []));
  }

  /** A standby looks at its queue now, and takes over at once if that is vacant. Resolves with whether it did. */
  async takeOverIfVacant(): Promise<boolean> {
    if (!(await this.role?.lookNow())) return false;
    if (this.state.name === 'attaching') await this.state.done.catch(ignore);
    return isActive(this.state);
  }

  /** Resolves once nothing new will start. Running handlers finish in their own time. */
  async pause(): Promise<void> {
    if (isActive(this.state)) this.report.tell('consumer-stopped');
    this.watch?.unsubscribe();
    for (const stage of this.pipeline.stages) stage.paused?.();
    const cancelling = this.detach({ name: 'paused' });
    this.undone.copyToQueue();
    this.role?.stopLingering();
    await cancelling;
  }

  /** Pauses, and waits for running handlers until `graceMs` have passed. */
  async stop(graceMs: number): Promise<void> {
    const paused = this.pause();
    const retiring = [...this.channels];
    const drained = retiring.map((channel) => this.pipeline.drain(channel, graceMs));
    await Promise.all([paused, ...drained]);
    if (!this.role) return;
    await Promise.all(retiring.flatMap(({ retired }) => retired ?? []));
    await this.role.whenResigned();
  }

  /** Call it after the last `stop`, when nobody asks any more about a call that is still hanging. */
  dispose(): void {
    this.pipeline.stalls.clear();
    for (const stage of this.pipeline.stages) stage.disposed?.();
  }

  /** Never undoes a pause, and leaves a consumer that is down to its own timer. */
  reattach(cause?: RabbitError): void {
    if (this.state.name === 'paused' || this.state.name === 'detached') return;
    if (cause && this.channel) this.report.tell('consumer-stopped', cause);
    const { state } = this;
    // A handler often causes this. A channel that opened in its async context would keep its message, and through it
    // every earlier channel, from being freed.
    cleanScope().runInAsyncScope(() => {
      void this.detach({ name: 'detached' });
      this.attach(isActive(state), isStandingBy(state));
    });
  }

  adjust(): void {
    const { restMs, prefetch: wanted, shrinksNow } = this.demand;
    const present = this.asked.prefetch;
    const hasGrown = wanted > present && (wanted >= 2 * present || wanted === this.plan.prefetch);
    if (hasGrown || restMs > 0 || (wanted < present && shrinksNow)) this.reattach();
  }

  private get demand(): Required<Demand> {
    return demandOf(this.pipeline.stages, this.plan.prefetch);
  }

  private get mustBeOff(): boolean {
    return this.isHeldOff && !this.plan.goesWhenUnused;
  }

  /** Where order matters, the next channel attaches only when the handlers of the last one have ended. */
  private get waitsForHandlers(): boolean {
    return this.state.name === 'attaching' && this.plan.keepsOrder && this.inFlight > 0;
  }

  /** Takes no more messages, and requeues those that have not started. */
  private detach(next: SubscriptionState): Promise<void> | undefined {
    const { state } = this;
    this.enter(next);
    // The broker's consumer exists a moment before the state says so.
    if ('attachment' in state && state.attachment.hasConsumer) this.cancelling = state.attachment.cancel();
    for (const consumerChannel of this.channels) consumerChannel.stopStarting();
    this.pipeline.sweep();
    if ('attachment' in state) this.retire(state.attachment.consumerChannel);
    return this.cancelling;
  }

  private attach(isPlanned: boolean = false, wasStandingBy: boolean = false): void {
    if (this.state.name !== 'detached' || !this.deps.connection.raw) return;
    // A reader that starts at the end of a stream attaches once even so, to learn where that end is.
    if (this.mustBeOff && !this.cursor?.isRelative) return this.enter({ name: 'off' });
    const { restMs, prefetch } = this.demand;
    if (restMs > 0) {
      const timer = this.deps.clock.delays(this.queue).after(restMs, () => this.reattach());
      this.enter({ name: 'resting', timer });
      if (!isPlanned) this.report.started();
      return;
    }
    this.asked = { at: this.deps.clock.delays().elapsed(), prefetch };
    const attachment: Attachment = new Attachment(this.pipeline, prefetch, this.cursor, {
      cancelled: (error) => this.onCancelled(attachment, error),
      lost: (error) => this.onLost(attachment, error),
      undo: this.undone.add,
    });
    const { consumerChannel } = attachment;
    const done = this.consume(attachment, isPlanned).catch((error: unknown) => {
      const wasWanted = this.isCurrent(attachment);
      this.onDown(attachment, error);
      consumerChannel.stopStarting();
      this.retire(consumerChannel);
      if (!isTransient(error) && (wasWanted || this.state.name === 'detached'))
        throw this.report.refusal(error);
    });
    done.catch(ignore);
    this.channels.add(consumerChannel);
    this.enter({ name: 'attaching', attachment, done, isPlanned, wasStandingBy });
  }

  private async consume(attachment: Attachment, isPlanned: boolean): Promise<void> {
    // Messages that an earlier channel still holds must be back in the queue before later ones are taken.
    const closings = [...this.channels].flatMap(({ retired }) => retired ?? []);
    // One of those may wait to be copied into this queue, so a queue that was deleted is declared again first.
    if (this.plan.keepsOrder && closings.length > 0)
      this.deps.topology.ensure(this.plan.declarations).catch(ignore);
    await Promise.all(this.plan.keepsOrder ? closings : []);
    await this.cancelling;
    // The last poll may be from before an outage, or from before the pause that has just made the active instance resign.
    // On finding a pause, the registry pauses this consumer.
    if ((await this.pauses.isPaused(this.plan, isPlanned)) && !this.isCurrent(attachment)) return;
    const { role } = this;
    if (role && !(this.isCurrent(attachment) && (await role.claim()))) return this.standBy(attachment, role);
    this.undone.runOn(attachment.consumerChannel);
    await attachment.consume();
    if (!this.isCurrent(attachment)) return;
    role?.assume();
    if (!isActive(this.state)) this.report.started();
    this.enter({ name: 'consuming', attachment });
    this.attachedAt = this.deps.clock.elapsed();
    if (this.mustBeOff) this.reattach();
    else for (const stage of this.pipeline.stages) stage.attached?.(attachment);
  }

  private standBy(attachment: Attachment, role: ActiveRole): void {
    if (!this.isCurrent(attachment)) return;
    if (isActive(this.state)) this.report.tell('consumer-stopped');
    void this.detach({ name: 'standby', endWait: role.standBy() });
    this.undone.copyToQueue();
  }

  private onCancelled(attachment: Attachment, error: RabbitError): void {
    if (!this.isCurrent(attachment)) return;
    this.report.tell('consumer-cancelled');
    if (error.code === 'NOT_FOUND') this.deps.topology.forgetQueue(this.plan.queue);
    this.onDown(attachment, error);
    this.retire(attachment.consumerChannel);
  }

  private onLost(attachment: Attachment, error: RabbitError): void {
    this.retire(attachment.consumerChannel);
    this.pipeline.sweep();
    this.report.channelLost(error);
    this.onDown(attachment, error);
  }

  private onDown(attachment: Attachment, cause: unknown): void {
    if (!this.isCurrent(attachment)) return;
    const { connection, topology, clock } = this.deps;
    const error =
      cause instanceof RabbitError ? cause : new RabbitError('CONFIG', errorText(cause), { cause });
    if (isActive(this.state)) {
      const isStable = clock.elapsed() - (this.attachedAt ?? -Infinity) > STABLE_AFTER_MS;
      if (isStable || error.code === 'CONNECTION_LOST') this.failures = 0;
      this.report.tell('consumer-stopped', error);
    }
    if (error.code === 'NOT_FOUND') topology.forget(this.plan.declarations);
    if (!connection.recovery) {
      this.watch?.unsubscribe();
      this.enter({ name: 'detached' });
    } else {
      const delayMs = backoffDelay(connection.recovery, ++this.failures, clock);
      this.enter({ name: 'detached', timer: clock.after(delayMs, () => this.attach()) });
    }
    this.report.down(error);
  }

  private retire(consumerChannel: ConsumerChannel): void {
    void consumerChannel.retire().then(() => {
      if (!this.channels.delete(consumerChannel) || this.channels.size > 0 || !this.role) return;
      if (this.state.name === 'off' && this.demand.keepsRole) this.role.linger();
      else this.role.resign();
    });
  }

  private isCurrent(attachment: Attachment): boolean {
    return 'attachment' in this.state && this.state.attachment === attachment;
  }

  private enter(next: SubscriptionState): void {
    cancelWait(this.state);
    if (isActive(this.state) || isStandingBy(this.state) || !this.stoppedAt)
      this.stoppedAt = this.deps.clock.now();
    this.state = next;
  }
}
