import type { Scale } from '../../messages/codecs/body-limits.js';
import { Header, type MessageContext } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import { cleanScope } from '../../primitives/async.js';
import { ignore, RabbitError } from '../../primitives/errors.js';
import type { ConsumerChannel } from '../channel/consumer-channel.js';
import { DeliveryContext } from '../channel/delivery-context.js';
import { type Delivery, MessageMemory } from '../channel/delivery.js';
import type { Handler, Result } from '../handlers/handler.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import type { ConsumingDeps } from '../settlement/consuming-deps.js';
import { QUICK_COPY_MS, Settlement } from '../settlement/settlement.js';
import { StallDetector } from '../settlement/stall-detector.js';
import { Intake, LoadOrder } from './intake.js';
import { DEFERRED, type Loaded, NotLoaded, PayloadLoader } from './payload-loader.js';
import { filling, judge, overrule, type Phases, phasesFor, type PipelineHost } from './phases.js';
import { KeyedLimiter, Turn, WaitingLine } from './scheduling.js';
import type { ConsumerControl, KeyHold, Stage, StageClass } from './stage.js';
import { Task } from './task.js';

type Counts = Pick<Delivery, 'attemptsUsed' | 'probes' | 'failures'>;

/**
 * The one path of a queue's deliveries: screen, route, wait for a slot, read the payload, run the handler, decide,
 * settle. Every policy along that path is a `Stage`.
 */
export class Pipeline implements PipelineHost {
  readonly isPulled: boolean;
  readonly limiter: KeyedLimiter<Task>;
  readonly stalls: StallDetector;
  readonly settlement: Settlement;
  /** The stages that this queue uses, in their order. */
  readonly stages: readonly Stage[];
  readonly line: WaitingLine | undefined;
  private readonly screens: readonly Required<Pick<Stage, 'screen'>>[];
  private readonly phases: ReadonlyMap<Handler, Phases>;
  /** Spares a queue with one handler the look-up. */
  private readonly onlyPhases: Phases | undefined;
  /** A message can go back to the broker between its attempts in place, which must not start its counts again. */
  private readonly counts = new MessageMemory<Counts>();
  private readonly intake: Intake;
  private readonly loadOrder: LoadOrder;

  constructor(
    readonly plan: QueuePlan,
    readonly deps: ConsumingDeps,
    classes: readonly StageClass[],
    readonly consumer: ConsumerControl | undefined,
  ) {
    this.isPulled = consumer === undefined;
    this.limiter = new KeyedLimiter(plan.concurrency);
    this.stalls = new StallDetector(() => this.subject, this.limiter, deps);
    this.settlement = new Settlement(this);
    this.intake = new Intake(this);
    this.loadOrder = new LoadOrder(deps.deadlines);
    const stages = (this.stages = classes.flatMap((stage) => stage.for(this) ?? []));
    this.screens = filling(stages, 'screen');
    this.phases = new Map(plan.handlers.map((handler) => [handler, phasesFor(handler, stages)]));
    this.onlyPhases = plan.handlers.length === 1 ? this.phases.get(plan.handlers[0]!) : undefined;
    const pacing = filling(stages, 'waitMs');
    this.line = pacing.length > 0 ? new WaitingLine(pacing, () => deps.clock.delays(this.queue)) : undefined;
  }

  get queue(): string {
    return this.deps.topology.presentName(this.plan.queue);
  }

  get subject(): string {
    return `${this.plan.names.join(', ')} on queue "${this.queue}"`;
  }

  phasesOf(handler: Handler): Phases {
    return this.onlyPhases ?? this.phases.get(handler)!;
  }

  accept(delivery: Delivery): void {
    const { consumerChannel } = delivery;
    // An instance of an earlier release makes the copy of a rejected message for a queue without a dead-letter exchange too.
    if (this.settlement.isRejected(delivery)) {
      if (!this.plan.deadLetters) return this.settleUnrouted(delivery, Outcome.reject());
      return void this.settlement.settle(delivery, { kind: 'reject' });
    }
    // Never by a copy, which would come straight back to a consumer that is not cancelled.
    if (consumerChannel.isEnding) return consumerChannel.release(delivery);
    this.restoreCounts(delivery);
    this.screen(delivery, 0);
  }

  passOn(delivery: Delivery, stage: Stage): void {
    if (delivery.isHeld) this.screen(delivery, this.screens.findIndex((one) => one === stage) + 1);
  }

  /** Routes a delivery that needs no more screening. */
  proceed(delivery: Delivery): void {
    if (!delivery.isHeld) return;
    if (delivery.consumerChannel.isEnding) return this.settlement.returnToBroker(delivery);
    const handler = this.plan.router.byRoute(delivery);
    const phases = handler && this.phasesOf(handler);
    if (!phases || phases.key.length + phases.schedule.length > 0) this.intake.add(delivery, handler);
    else this.limiter.add(new Task(handler, [delivery], undefined, this));
  }

  schedule(delivery: Delivery, handler: Handler, keyHold: KeyHold | undefined, weight: number): void {
    for (const stage of this.phasesOf(handler).schedule)
      if (stage.schedule(delivery, handler, weight)) return;
    this.limiter.add(new Task(handler, [delivery], keyHold, this));
  }

  enqueue(handler: Handler, deliveries: Delivery[]): Task {
    const task = new Task(handler, deliveries, undefined, this);
    this.limiter.add(task);
    return task;
  }

  load(deliveries: readonly Delivery[], handler: Handler, scale: Scale): Promise<unknown> | undefined {
    if (deliveries.every(isRead)) return undefined;
    const loads = deliveries.map((delivery) =>
      delivery.isRead ? handler : new PayloadLoader(delivery, handler, this, scale).load(),
    );
    if (this.loadOrder.isEmpty && loads.every((loaded) => loaded === handler)) return undefined;
    const read = Promise.all(loads.map((loaded) => Promise.resolve(loaded)));
    return this.loadOrder.inTurn(read).then((all) => this.refuseUnloaded(deliveries, all));
  }

  async peek<T>(delivery: Delivery, look: (handler: Handler) => T): Promise<T | undefined> {
    if (!delivery.isHeld || delivery.consumerChannel.isEnding) return undefined;
    const turn = new Turn(this);
    const load = (): Loaded | Promise<Loaded> =>
      cleanScope().runInAsyncScope(() =>
        new PayloadLoader(delivery, this.plan.router.byRoute(delivery), this, turn).load(),
      );
    try {
      const first = await load();
      const loaded = first === DEFERRED ? await turn.take().then(load) : first;
      return loaded instanceof NotLoaded ? undefined : look(loaded);
    } finally {
      delivery.forgetPayload();
      turn.release();
    }
  }

  refuse(delivery: Delivery, result: Result, handler: Handler | undefined): Promise<boolean> {
    const ctx = this.contextOf(delivery);
    const { current } = this.deps.correlation;
    const judged = (): Promise<boolean> => this.judgeRefused(delivery, result, handler, ctx);
    return cleanScope().runInAsyncScope(() => current.run(ctx, judged));
  }

  settleUnrouted(delivery: Delivery, result: Result): void {
    void this.settlement.settle(delivery, judge(this, delivery, undefined, result, this.contextOf(delivery)));
  }

  /** The delivery goes back to the broker unhandled. */
  noteReturned(delivery: Delivery): void {
    for (const stage of this.stages) stage.returned?.(delivery);
    const { attemptsUsed, probes, failures } = delivery;
    if (attemptsUsed + probes > 0) this.counts.set(delivery, { attemptsUsed, probes, failures });
  }

  /** Returns the waiting deliveries of channels that are ending to the broker, and has the stages let go of theirs. */
  sweep(): void {
    for (const task of this.limiter.takeWaiting()) {
      for (const delivery of task.deliveries)
        if (delivery.consumerChannel.isEnding) this.settlement.returnToBroker(delivery);
      if (task.deliveries.some(({ isHeld }) => isHeld)) this.limiter.add(task);
    }
    for (const stage of this.stages) stage.flush?.();
  }

  /** Lets a channel's running handlers finish. After `graceMs` they are aborted and their messages go back. */
  async drain(consumerChannel: ConsumerChannel, graceMs: number): Promise<void> {
    const { clock } = this.deps;
    consumerChannel.stopStarting();
    this.sweep();
    await clock.within(consumerChannel.active.whenZero(), graceMs, ignore);
    const why = `The consumer was stopped, and the handler did not end within ${graceMs} ms`;
    const reason = new RabbitError('CLOSED', why);
    for (const delivery of consumerChannel.held()) {
      delivery.runner?.interrupt(reason);
      this.settlement.returnToBroker(delivery);
    }
    await clock.within(consumerChannel.active.whenZero(), QUICK_COPY_MS, ignore);
    await consumerChannel.close();
  }

  contextOf(delivery: Delivery): MessageContext {
    return new DeliveryContext(delivery, this.deps.correlation, { signal: delivery.consumerChannel.gone });
  }

  private screen(delivery: Delivery, from: number): void {
    for (let at = from; at < this.screens.length; at++) if (this.screens[at]!.screen(delivery)) return;
    this.proceed(delivery);
  }

  private refuseUnloaded(deliveries: readonly Delivery[], loads: Loaded[]): Promise<unknown> | undefined {
    const refused = loads.flatMap((one, at) =>
      one instanceof NotLoaded && one !== DEFERRED
        ? this.refuse(deliveries[at]!, one.result, one.handler)
        : [],
    );
    return refused.length > 0 ? Promise.all(refused) : undefined;
  }

  private async judgeRefused(
    delivery: Delivery,
    result: Result,
    routedTo: Handler | undefined,
    ctx: MessageContext,
  ): Promise<boolean> {
    if (!delivery.isHeld) return false;
    const owner = routedTo ?? this.plan.handlerToAnswer(delivery.message);
    const judged =
      result instanceof Outcome ? result : await owner.resultPolicy.failed(result, delivery, ctx);
    if (!delivery.isHeld) return false;
    // A message that can never be read belongs to no handler. One that may be retried needs a handler's retry options.
    const handler = result.kind === 'unhandled' || result.kind === 'malformed' ? routedTo : owner;
    const overruled =
      judged instanceof Outcome ? undefined : overrule(this.phasesOf(owner), owner, [delivery], [judged]);
    const decision = overruled?.[0] ?? judge(this, delivery, handler, judged, ctx);
    const error = result instanceof Outcome ? undefined : result.error;
    this.deps.instrumentations.current?.refused?.(handler, ctx, decision.kind, error);
    delivery.forgetPayload();
    if (decision.kind === 'retry') {
      delivery.retryInPlace(decision.attemptsUsed);
      await this.deps.clock.delays(delivery.queue).sleep(decision.delayMs, delivery.consumerChannel.ending);
      return true;
    }
    void this.settlement.settle(delivery, decision, handler);
    // Whoever waits for this message goes on now, since parking it may take long.
    delivery.announceDecision();
    return false;
  }

  /** A first delivery can only look like one that went back. A stream marks none as redelivered. */
  private restoreCounts(delivery: Delivery): void {
    const mayBeBack = delivery.message.redelivered || this.plan.queueKind === 'stream';
    const counts = mayBeBack ? this.counts.take(delivery) : undefined;
    if (!counts) return;
    const { attemptsUsed, probes, failures } = counts;
    delivery.failures = failures;
    delivery.retryInPlace(attemptsUsed, probes > 0 ? { [Header.probeCount]: probes } : undefined);
  }
}

function isRead(delivery: Delivery): boolean {
  return delivery.isRead;
}
