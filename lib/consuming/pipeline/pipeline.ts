import type { Scale } from '../../messages/codecs/body-weight.js';
import { Header } from '../../messages/header-names.js';
import type { MessageContext } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import { cleanScope } from '../../primitives/async-context.js';
import { ignore } from '../../primitives/waiting.js';
import { DeliveryContext } from '../channel/delivery-context.js';
import { type Delivery, MAX_DELIVERY_COUNT } from '../channel/delivery.js';
import type { FailureHistory } from '../channel/message-history.js';
import type { Handler } from '../handlers/handler.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import { Settlement } from '../settlement/settlement.js';
import { StallDetector } from '../settlement/stall-detector.js';
import { Batcher } from './batcher.js';
import type { ConsumingDeps } from './consuming-deps.js';
import type { SuspectActions } from './crash-loop-detector.js';
import { CrashTally } from './crash-tally.js';
import { Dependencies } from './dependencies.js';
import { Intake, LoadOrder } from './intake.js';
import { KeyedLimiter } from './keyed-limiter.js';
import { MessageMemory } from './message-memory.js';
import { OutagePolicy, probesOf } from './outage-policy.js';
import { DEFERRED, type Loaded, PayloadLoader, Refusal } from './payload-loader.js';
import type { PipelineHost } from './pipeline-host.js';
import { Task } from './task.js';
import { Throttle } from './throttle.js';
import { HEAP_SHARE } from './turn.js';

const SUSPECT_AT = 5;

interface Counts {
  readonly attemptsUsed: number;
  readonly probes: number;
  readonly failures: FailureHistory | undefined;
}

/**
 * The one path of a queue's deliveries: screen for crash loops, route, wait for a slot, read the payload, run the
 * handler, decide, settle.
 */
export class Pipeline implements PipelineHost, SuspectActions {
  readonly limiter: KeyedLimiter<Task>;
  readonly stalls: StallDetector;
  readonly settlement: Settlement;
  readonly suspectAt: number;
  readonly crashTally: CrashTally | undefined;
  readonly throttle: Throttle | undefined;
  readonly outages: OutagePolicy | undefined;
  readonly dependencies: Dependencies | undefined;
  /** Set by the subscription. */
  reattach: () => void = ignore;
  /** A message can go back to the broker between its attempts in place, which must not start its counts again. */
  private readonly counts = new MessageMemory<Counts>();
  private readonly intake: Intake;
  private readonly loadOrder: LoadOrder;
  private readonly batchers = new Map<Handler, Batcher>();

  constructor(
    readonly plan: QueuePlan,
    readonly deps: ConsumingDeps,
    readonly isPulled: boolean = false,
  ) {
    const subject = (): string =>
      `${plan.names.join(', ')} on queue "${deps.topology.presentName(plan.queue)}"`;
    this.limiter = new KeyedLimiter(plan.concurrency);
    this.stalls = new StallDetector(subject, this.limiter, deps.log, deps.clock);
    this.settlement = new Settlement(this);
    this.intake = new Intake(this);
    this.loadOrder = new LoadOrder(deps.deadlines);
    for (const handler of plan.handlers) {
      const { batch } = handler.settings;
      if (batch)
        this.batchers.set(handler, new Batcher(batch, deps.clock, (items) => this.addBatch(handler, items)));
    }
    const { rateLimit, circuitBreaker } = plan.options;
    const throttle = (this.throttle =
      !isPulled && (rateLimit || circuitBreaker) ? new Throttle(plan, deps) : undefined);
    this.outages = throttle?.breaker && new OutagePolicy(throttle.breaker, throttle, plan, deps);
    this.dependencies = isPulled ? undefined : Dependencies.of(plan.handlers);
    // Replacing a message sends it to the back, so where order matters that waits as long as it safely can.
    const suspectAt = plan.keepsOrder ? MAX_DELIVERY_COUNT : SUSPECT_AT;
    this.suspectAt = plan.queueKind === 'work' && !isPulled ? suspectAt : Infinity;
    this.crashTally = this.suspectAt === Infinity ? undefined : new CrashTally(plan, deps);
  }

  accept(delivery: Delivery): void {
    const { consumerChannel } = delivery;
    if (this.settlement.isRejected(delivery))
      return this.settlement.finishRejecting(delivery, this.contextOf(delivery));
    // Never by a copy, which would come straight back to a consumer that is not cancelled.
    if (consumerChannel.isEnding) return consumerChannel.release(delivery);
    this.restoreCounts(delivery);
    if (this.suspectAt === Infinity || !this.deps.crashLoops.admit(delivery, this)) this.proceed(delivery);
  }

  /** The delivery goes back to the broker unhandled. */
  noteReturned(delivery: Delivery): void {
    this.deps.crashLoops.noteReturned(delivery);
    const { attemptsUsed, failures } = delivery;
    const counts = { attemptsUsed, failures, probes: this.outages ? probesOf(delivery) : 0 };
    if (counts.attemptsUsed + counts.probes > 0) this.counts.set(delivery, counts);
  }

  proceed(delivery: Delivery): void {
    if (!delivery.isHeld) return;
    if (delivery.consumerChannel.isEnding) return this.settlement.returnToBroker(delivery);
    const handler = this.plan.router.byRoute(delivery);
    if (!handler || handler.settings.orderBy || handler.settings.batch) this.intake.add(delivery, handler);
    else this.schedule(delivery, handler, undefined);
  }

  schedule(delivery: Delivery, handler: Handler, key: string | undefined, weight: number = 0): void {
    const batcher = handler.settings.batch && this.batchers.get(handler);
    if (batcher && !delivery.isSuspect) batcher.add(delivery, weight / HEAP_SHARE);
    else this.limiter.add(new Task(handler, [delivery], key, this));
  }

  load(deliveries: readonly Delivery[], handler: Handler, scale: Scale): Promise<unknown> | undefined {
    if (this.dependencies?.outage !== undefined)
      return this.dependencies.whenBack(deliveries[0]!.consumerChannel.ending);
    const instead = this.outages?.resultWhileOpen(handler, deliveries[0]!);
    if (instead) return this.refuse(deliveries[0]!, new Refusal(instead, handler));
    if (deliveries.every(isRead)) return undefined;
    const loads = deliveries.map((delivery) =>
      delivery.isRead ? handler : new PayloadLoader(delivery, handler, this.plan, this.deps, scale).load(),
    );
    if (this.loadOrder.isEmpty && loads.every((loaded) => loaded === handler)) return undefined;
    return this.awaitLoads(deliveries, loads);
  }

  private awaitLoads(deliveries: readonly Delivery[], loads: (Loaded | Promise<Loaded>)[]): Promise<unknown> {
    const read = Promise.all(loads.map((loaded) => Promise.resolve(loaded)));
    return this.loadOrder.inTurn(read).then((all) => {
      const refused = all.flatMap((one, at) =>
        one instanceof Refusal && one !== DEFERRED ? this.refuse(deliveries[at]!, one) : [],
      );
      return refused.length > 0 ? Promise.all(refused) : undefined;
    });
  }

  /** Decides about a delivery that did not reach its handler. Resolves with `true` once a retry in place is due. */
  refuse(delivery: Delivery, refusal: Refusal): Promise<boolean> {
    const ctx = this.contextOf(delivery);
    const { current } = this.deps.correlation;
    return cleanScope().runInAsyncScope(() =>
      current.run(ctx, () => this.judgeRefusal(delivery, refusal, ctx)),
    );
  }

  park(delivery: Delivery, error: string): void {
    const failure = { kind: 'crash-loop', error } as const;
    const decision = this.settlement.decide(delivery, undefined, failure, this.contextOf(delivery));
    void this.settlement.settle(delivery, decision);
  }

  /** Returns the waiting deliveries of channels that are ending to the broker, and lets unfinished batches run. */
  sweep(): void {
    for (const task of this.limiter.takeWaiting()) {
      for (const delivery of task.deliveries)
        if (delivery.consumerChannel.isEnding) this.settlement.returnToBroker(delivery);
      if (task.deliveries.some(({ isHeld }) => isHeld)) this.limiter.add(task);
    }
    for (const batcher of this.batchers.values()) batcher.flush();
  }

  contextOf(delivery: Delivery): MessageContext {
    return new DeliveryContext(delivery, this.deps.correlation, { signal: delivery.consumerChannel.gone });
  }

  private async judgeRefusal(delivery: Delivery, refusal: Refusal, ctx: MessageContext): Promise<boolean> {
    if (!delivery.isHeld) return false;
    const { result } = refusal;
    const owner = refusal.handler ?? this.plan.handlerToAnswer(delivery.message);
    const judged =
      result instanceof Outcome ? result : await owner.resultPolicy.failed(result, delivery, ctx);
    if (!delivery.isHeld) return false;
    // A message that can never be read belongs to no handler. One that may be retried needs a handler's retry options.
    const handler = result.kind === 'unhandled' || result.kind === 'malformed' ? refusal.handler : owner;
    const breakerDecision =
      judged instanceof Outcome ? undefined : this.outages?.record(owner, [delivery], [judged])[0];
    const decision = breakerDecision ?? this.settlement.decide(delivery, handler, judged, ctx);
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

  private addBatch(handler: Handler, deliveries: Delivery[]): Task {
    const task = new Task(handler, deliveries, undefined, this);
    this.limiter.add(task);
    return task;
  }

  private restoreCounts(delivery: Delivery): void {
    const mayBeKnown = delivery.message.redelivered || this.plan.queueKind === 'stream';
    const counts = mayBeKnown ? this.counts.take(delivery) : undefined;
    if (!counts) return;
    delivery.noteFailures(counts.failures);
    delivery.retryInPlace(
      counts.attemptsUsed,
      counts.probes > 0 ? { [Header.probeCount]: counts.probes } : undefined,
    );
  }
}

function isRead(delivery: Delivery): boolean {
  return delivery.isRead;
}
