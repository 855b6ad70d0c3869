import type { AsyncResource } from 'node:async_hooks';
import type { Scale } from '../../messages/codecs/body-weight.js';
import { Outcome, type OutcomeName } from '../../messages/outcome.js';
import { cleanScope } from '../../primitives/async-context.js';
import { isThenable, onAbort } from '../../primitives/waiting.js';
import type { Delivery } from '../channel/delivery.js';
import { type Failure, failureOf, type Handler, type Result } from '../handlers/handler.js';
import { FailedItem, resultsFor } from '../handlers/values.js';
import { ACK } from '../settlement/decision.js';
import { describeDelivery } from '../settlement/failure-report.js';
import { Attempt, type AttemptEvents } from './attempt.js';
import type { DueBatch } from './batcher.js';
import { KeyHold } from './key-hold.js';
import type { PipelineHost } from './pipeline-host.js';
import type { Waiter } from './throttle.js';
import { Turn } from './turn.js';

type Deliveries = readonly [Delivery, ...Delivery[]];

const UNCOUNTED_RETRY = Outcome.retry({ counted: false, delayMs: 0 });

/** One message, or one batch, from getting a concurrency slot to giving it up. It keeps the slot through in-place retries. */
export class Task implements AttemptEvents, DueBatch, Scale, Waiter {
  private readonly keyHold: KeyHold | undefined;
  /** Set while the task has passed the handler's start gate. */
  private leaveGate: (() => void) | undefined;
  private hasBegun: boolean = false;
  /** Set from when a body is found to be heavy until its attempt has ended. */
  private turn: Turn | undefined;

  constructor(
    private readonly handler: Handler,
    public deliveries: readonly Delivery[],
    readonly key: string | undefined,
    private readonly host: PipelineHost,
  ) {
    this.keyHold = key === undefined ? undefined : new KeyHold(key, handler, host);
    this.keyHold?.take(this);
  }

  /** Starts an attempt, or waits for the next thing that an attempt lacks and is then called again. */
  start(): void {
    const scope = cleanScope();
    scope.runInAsyncScope(() => this.advance(scope));
  }

  /** Goes on after a wait. */
  resume(): void {
    if (this.deliveries[0]?.consumerChannel.isEnding) this.returnToBroker();
    else this.start();
  }

  join(delivery: Delivery): boolean {
    const { deliveries } = this;
    const isOpen = !this.hasBegun && deliveries[0]?.consumerChannel === delivery.consumerChannel;
    if (!isOpen || deliveries.length >= (this.handler.settings.batch?.size ?? 1)) return false;
    (deliveries as Delivery[]).push(delivery);
    return true;
  }

  weigh(bytes: number): void {
    const { handler, deliveries } = this;
    const mayBeAwaited = handler.kind === 'rpc' || handler.label.startsWith('consumers.stream(');
    (this.turn ??= new Turn(handler, deliveries.length, mayBeAwaited)).weigh(bytes);
  }

  succeeded(attempt: Attempt, value: unknown): void {
    const { resultPolicy, settings } = this.handler;
    const { deliveries, contexts } = attempt;
    if (!settings.batch)
      return this.conclude(attempt, [resultPolicy.succeeded(value, deliveries[0], contexts[0]!)]);
    let values: readonly unknown[];
    try {
      values = resultsFor(value, deliveries.length);
    } catch (error) {
      return this.failed(attempt, { kind: 'error', error });
    }
    const results = values.map((one, at) =>
      one instanceof FailedItem
        ? resultPolicy.failed(failureOf(one.error), deliveries[at]!, contexts[at]!)
        : resultPolicy.succeeded(one, deliveries[at]!, contexts[at]!),
    );
    this.conclude(attempt, results);
  }

  failed(attempt: Attempt, failure: Failure): void {
    const { deliveries, contexts } = attempt;
    if (failure.kind === 'timeout') this.keyHold?.aborted(attempt, deliveries[0].queue);
    // A call that hung on a dependency which is now known to be away says nothing about its message.
    const isExcused = failure.kind === 'timeout' && this.handler.dependency?.outage !== undefined;
    const results = deliveries.map((one, at) =>
      isExcused ? UNCOUNTED_RETRY : this.handler.resultPolicy.failed(failure, one, contexts[at]!),
    );
    this.conclude(attempt, results);
  }

  /** The slot is free at once. The key is not, until the handler returns. */
  interrupted(attempt: Attempt): void {
    this.keyHold?.aborted(attempt, attempt.deliveries[0].queue);
    this.host.throttle?.attemptEnded(attempt);
    this.returnToBroker();
  }

  returned(attempt: Attempt): void {
    this.keyHold?.release(attempt);
  }

  private advance(scope: AsyncResource): void {
    if (!this.deliveries.every(isHeld)) this.deliveries = this.deliveries.filter(isHeld);
    if (this.deliveries.length === 0) return this.freeSlot();
    const deliveries = this.deliveries as Deliveries;
    const first = deliveries[0];
    const { consumerChannel } = first;
    const { throttle } = this.host;
    if (this.turn?.isWanted) return this.resumeAfter(this.turn.take());
    const loading = consumerChannel.pendingCheck ?? this.host.load(deliveries, this.handler, this);
    if (loading) return this.resumeAfter(loading);
    if (throttle && !throttle.admits(this)) {
      this.releaseStartGate();
      return throttle.enqueue(this, consumerChannel.ending);
    }
    const entering = this.enterGate(first);
    if (entering) this.resumeAfter(entering);
    else this.run(deliveries, scope);
  }

  private resumeAfter(wait: Promise<unknown>): void {
    this.releaseStartGate();
    void wait.then(() => this.resume());
  }

  private enterGate({ consumerChannel }: Delivery): Promise<void> | undefined {
    const { startGate } = this.handler;
    if (!startGate || this.leaveGate) return undefined;
    if (consumerChannel.isEnding) return Promise.resolve();
    return new Promise((resolve) => {
      const unwatch = onAbort(consumerChannel.ending, resolve);
      void startGate().then((leaveGate) => {
        unwatch();
        if (consumerChannel.isEnding) leaveGate();
        else this.leaveGate = leaveGate;
        resolve();
      });
    });
  }

  private run(deliveries: Deliveries, scope: AsyncResource): void {
    const { handler, host } = this;
    const first = deliveries[0];
    this.hasBegun = true;
    let { timeoutMs } = handler.settings;
    const remainingMs = handler.resultPolicy.remainingMs?.(first);
    if (remainingMs !== undefined && remainingMs <= 0) {
      host.deps.log.warn(`${handler.name} dropped ${describeDelivery(first)}: its caller no longer waits`);
      void host.settlement.settle(first, ACK);
      return this.freeSlot();
    }
    if (remainingMs !== undefined && (timeoutMs === 0 || remainingMs < timeoutMs)) timeoutMs = remainingMs;
    const attempt = new Attempt(handler, deliveries, timeoutMs, scope, host.deps, this);
    this.keyHold?.take(attempt);
    if (host.throttle) host.throttle.start(attempt);
    else attempt.start();
  }

  private conclude(attempt: Attempt, results: (Result | Promise<Result>)[]): void {
    this.releaseStartGate();
    if (!results.some(isThenable)) return this.apply(attempt, results as Result[]);
    void Promise.all(results.map((result) => Promise.resolve(result))).then((all) =>
      this.apply(attempt, all),
    );
  }

  private apply(attempt: Attempt, results: readonly Result[]): void {
    const { handler, keyHold } = this;
    const { settlement, deps, throttle, outages } = this.host;
    const isProbe = throttle?.attemptEnded(attempt);
    const breakerDecisions = outages?.record(handler, attempt.deliveries, results, isProbe);
    const retried: Delivery[] = [];
    let delayMs = 0;
    const outcomes: (OutcomeName | undefined)[] = [];
    for (let at = 0; at < results.length; at++) {
      const delivery = attempt.deliveries[at]!;
      delivery.clearSuspicion();
      const decision = delivery.isHeld
        ? (breakerDecisions?.[at] ??
          settlement.decide(delivery, handler, results[at]!, attempt.contexts[at]!))
        : undefined;
      // The list stays empty, and so costs no memory, when nothing watches the attempt.
      if (attempt.instrumentation) outcomes.push(decision?.kind);
      if (decision?.kind === 'retry') {
        delivery.retryInPlace(decision.attemptsUsed);
        delayMs = Math.max(delayMs, decision.delayMs);
        retried.push(delivery);
      } else if (decision) {
        const settling = settlement.settle(delivery, decision, handler);
        if (settling) keyHold?.takeUntil(settling);
      }
    }
    attempt.instrumentation?.end(outcomes, results.find(isFailure)?.error);
    const first = retried[0];
    if (!first) return this.freeSlot();
    this.releaseTurn();
    this.deliveries = retried;
    const delay = deps.clock.delays(first.queue).sleep(delayMs, first.consumerChannel.ending);
    // A stream without keys has only its slots to keep its order.
    const mayBePassed = this.key !== undefined || this.host.plan.queueKind === 'work';
    if (mayBePassed && breakerDecisions?.some(Boolean)) this.waitWithoutSlot(delay);
    else this.resumeAfter(delay);
  }

  /** A failed probe lets another message have its slot, and so the next probe. */
  private waitWithoutSlot(delay: Promise<void>): void {
    const { limiter } = this.host;
    void delay.then(() => limiter.retakeSlot(() => this.resume()));
    limiter.slotFreed();
  }

  private returnToBroker(): void {
    for (const delivery of this.deliveries) this.host.settlement.returnToBroker(delivery);
    this.freeSlot();
  }

  private releaseStartGate(): void {
    this.leaveGate?.();
    this.leaveGate = undefined;
  }

  private releaseTurn(): void {
    this.turn?.release();
    this.turn = undefined;
  }

  private freeSlot(): void {
    this.releaseTurn();
    this.hasBegun = true;
    this.releaseStartGate();
    this.keyHold?.release(this);
    this.host.limiter.slotFreed();
  }
}

function isHeld(delivery: Delivery): boolean {
  return delivery.isHeld;
}

function isFailure(result: Result): result is Failure {
  return !(result instanceof Outcome);
}
