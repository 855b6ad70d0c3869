import type { AsyncResource } from 'node:async_hooks';
import type { Scale } from '../../messages/codecs/body-limits.js';
import { Outcome, type OutcomeName } from '../../messages/outcome.js';
import { cleanScope, isThenable, onAbort } from '../../primitives/async.js';
import type { Delivery } from '../channel/delivery.js';
import { type Failure, failureOf, type Handler, type Result } from '../handlers/handler.js';
import { FailedItem, resultsFor } from '../handlers/values.js';
import { ACK, outcomeOf } from '../settlement/decision.js';
import { describeDelivery } from '../settlement/failure-report.js';
import { Attempt, type AttemptEvents } from './attempt.js';
import { judge, overrule, type Phases, type PipelineHost } from './phases.js';
import { Turn, type Waiter } from './scheduling.js';
import type { KeyHold, ScheduledTask } from './stage.js';

type Deliveries = readonly [Delivery, ...Delivery[]];

/** One message, or one batch, from getting a concurrency slot to giving it up. It keeps the slot through in-place retries. */
export class Task implements AttemptEvents, ScheduledTask, Scale, Waiter {
  readonly key: string | undefined;
  private readonly phases: Phases;
  /** For each stage that has admitted the next attempt, the function that gives the admission back. */
  private admissions: (() => void)[] | undefined;
  private hasBegun: boolean = false;
  /** Set from when a body is found to be heavy until its attempt has ended. */
  private turn: Turn | undefined;
  /** For each aborted call that a stage waits for, the function that reports its return. */
  private abortedCalls: Map<Attempt, () => void> | undefined;
  /** A retry's delay that began before the task got its slot. */
  private delay: Promise<void> | undefined;

  constructor(
    readonly handler: Handler,
    public deliveries: readonly Delivery[],
    private readonly keyHold: KeyHold | undefined,
    private readonly host: PipelineHost,
  ) {
    this.key = keyHold?.key;
    this.phases = host.phasesOf(handler);
    keyHold?.take(this);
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
    if (this.hasBegun || deliveries[0]?.consumerChannel !== delivery.consumerChannel) return false;
    (deliveries as Delivery[]).push(delivery);
    return true;
  }

  weigh(bytes: number): void {
    const { handler, deliveries } = this;
    const mayBeAwaited = handler.kind === 'rpc' || handler.label.startsWith('consumers.stream(');
    this.turn ??= new Turn(handler, deliveries.length, mayBeAwaited ? this.host.deps.clock : undefined);
    this.turn.weigh(bytes);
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
        ? resultPolicy.failed(failureOf(one.error), deliveries[at]!, contexts[at]!, contexts)
        : resultPolicy.succeeded(one, deliveries[at]!, contexts[at]!),
    );
    this.conclude(attempt, results);
  }

  failed(attempt: Attempt, failure: Failure): void {
    const { deliveries, contexts } = attempt;
    if (failure.kind === 'timeout') this.aborted(attempt);
    const results = deliveries.map((one, at) =>
      this.handler.resultPolicy.failed(failure, one, contexts[at]!, contexts),
    );
    this.conclude(attempt, results);
  }

  /** The slot is free at once. The key is not, until the handler returns. */
  interrupted(attempt: Attempt): void {
    this.aborted(attempt);
    this.host.line?.attemptEnded();
    for (const stage of this.phases.all) stage.interrupted?.(attempt);
    this.returnToBroker();
  }

  returned(attempt: Attempt): void {
    this.keyHold?.release(attempt);
    this.abortedCalls?.get(attempt)?.();
    this.abortedCalls?.delete(attempt);
  }

  private aborted(attempt: Attempt): void {
    this.keyHold?.aborted(attempt, attempt.deliveries[0].queue);
    if (!this.admissions) return;
    const returned = new Promise<void>((resolve) => (this.abortedCalls ??= new Map()).set(attempt, resolve));
    for (const stage of this.phases.all) stage.outlived?.(this, returned);
  }

  private advance(scope: AsyncResource): void {
    if (!this.deliveries.every(isHeld)) this.deliveries = this.deliveries.filter(isHeld);
    if (this.deliveries.length === 0) return this.freeSlot();
    const deliveries = this.deliveries as Deliveries;
    const { consumerChannel } = deliveries[0];
    const { line } = this.host;
    if (this.turn?.isWanted) return this.resumeAfter(this.turn.take());
    const wait =
      consumerChannel.pendingCheck ?? this.hold() ?? this.host.load(deliveries, this.handler, this);
    if (wait) return this.resumeAfter(wait);
    if (line && !line.admits(this)) {
      this.releaseAdmissions();
      return line.enqueue(this, consumerChannel.ending);
    }
    if ((this.admissions?.length ?? 0) === this.phases.admit.length) this.run(deliveries, scope);
    else void this.nextAdmission(deliveries[0]).then(() => this.resume());
  }

  private hold(): Promise<unknown> | undefined {
    let wait: Promise<unknown> | undefined = this.delay;
    this.delay = undefined;
    for (const stage of this.phases.hold) wait ??= stage.hold(this);
    return wait;
  }

  private resumeAfter(wait: Promise<unknown>): void {
    this.releaseAdmissions();
    void wait.then(() => this.resume());
  }

  /** Resolves when one more stage has admitted the task, or as soon as the channel is ending. */
  private nextAdmission({ consumerChannel }: Delivery): Promise<void> {
    if (consumerChannel.isEnding) return Promise.resolve();
    const stage = this.phases.admit[this.admissions?.length ?? 0]!;
    return new Promise((resolve) => {
      const unwatch = onAbort(consumerChannel.ending, resolve);
      void stage.admit(this).then((release) => {
        unwatch();
        if (consumerChannel.isEnding) release();
        else (this.admissions ??= []).push(release);
        resolve();
      });
    });
  }

  /** An attempt ends when its caller stops waiting, and a request whose caller has gone is dropped unhandled. */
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
    const { reserve, started } = this.phases;
    if (reserve.length > 0) attempt.reservations = reserve.map((stage) => stage.reserve());
    for (const stage of started) stage.started(attempt);
    attempt.start();
  }

  private conclude(attempt: Attempt, results: (Result | Promise<Result>)[]): void {
    this.releaseAdmissions();
    if (!results.some(isThenable)) return this.apply(attempt, results as Result[]);
    const settled = Promise.all(results.map((result) => Promise.resolve(result)));
    void settled.then((all) => this.apply(attempt, all));
  }

  private apply(attempt: Attempt, results: readonly Result[]): void {
    const { handler, host } = this;
    const { settlement, deps } = host;
    host.line?.attemptEnded();
    const overruled = overrule(this.phases, handler, attempt.deliveries, results, attempt);
    const retried: Delivery[] = [];
    let delayMs = 0;
    let parts: Delivery[][] | undefined;
    const outcomes: (OutcomeName | undefined)[] = [];
    for (let at = 0; at < results.length; at++) {
      const delivery = attempt.deliveries[at]!;
      delivery.isSuspect = false;
      const decision = delivery.isHeld
        ? (overruled?.[at] ?? judge(host, delivery, handler, results[at]!, attempt.contexts[at]!))
        : undefined;
      // The list stays empty, and so costs no memory, when nothing watches the attempt.
      if (attempt.instrumentation) outcomes.push(decision?.kind);
      if (decision?.kind === 'retry') {
        delivery.retryInPlace(decision.attemptsUsed);
        const { batchSize } = outcomeOf(results[at]!).options;
        if (batchSize) addToParts((parts ??= []), delivery, batchSize);
        else {
          delayMs = Math.max(delayMs, decision.delayMs);
          retried.push(delivery);
        }
      } else if (decision) {
        const settling = settlement.settle(delivery, decision, handler);
        if (settling) this.keyHold?.takeUntil(settling);
      }
    }
    attempt.instrumentation?.end(outcomes, firstError(results));
    const first = retried[0];
    if (!first) return parts ? this.split(parts) : this.freeSlot();
    const delay = deps.clock.delays(first.queue).sleep(delayMs, first.consumerChannel.ending);
    if (parts) return this.split([...parts, retried], delay);
    this.releaseTurn();
    this.deliveries = retried;
    // A stream without keys has only its slots to keep its order.
    const mayBePassed = this.key !== undefined || this.host.plan.queueKind === 'work';
    if (mayBePassed && overruled) this.waitWithoutSlot(delay);
    else this.resumeAfter(delay);
  }

  /**
   * Replaces a batch with a task for each part, ahead of the tasks that wait. The messages that are retried after `delay`
   * are the last part, so that they neither overtake nor hold up those that were only rolled back with them.
   */
  private split(parts: readonly Delivery[][], delay?: Promise<void>): void {
    const { handler, host } = this;
    this.deliveries = parts.flat();
    if (this.deliveries[0]!.consumerChannel.isEnding) return this.returnToBroker();
    const tasks = parts.map((part) => new Task(handler, part, undefined, host));
    tasks.at(-1)!.delay = delay;
    host.limiter.addFirst(tasks);
    this.freeSlot();
  }

  /** A stage that keeps a message for later lets another have its slot, and so the next attempt. */
  private waitWithoutSlot(delay: Promise<void>): void {
    const { limiter } = this.host;
    void delay.then(() => limiter.retakeSlot(() => this.resume()));
    limiter.slotFreed();
  }

  private returnToBroker(): void {
    for (const delivery of this.deliveries) this.host.settlement.returnToBroker(delivery);
    this.freeSlot();
  }

  private releaseAdmissions(): void {
    const { admissions } = this;
    this.admissions = undefined;
    if (admissions) for (const release of admissions) release();
  }

  private releaseTurn(): void {
    this.turn?.release();
    this.turn = undefined;
  }

  private freeSlot(): void {
    this.releaseTurn();
    this.hasBegun = true;
    this.releaseAdmissions();
    this.keyHold?.release(this);
    this.host.limiter.slotFreed();
  }
}

function addToParts(parts: Delivery[][], delivery: Delivery, size: number): void {
  const last = parts.at(-1);
  if (last && last.length < size) last.push(delivery);
  else parts.push([delivery]);
}

function isHeld(delivery: Delivery): boolean {
  return delivery.isHeld;
}

function firstError(results: readonly Result[]): unknown {
  for (const result of results) {
    const error = result instanceof Outcome ? result.options.batchError : result.error;
    if (error !== undefined) return error;
  }
  return undefined;
}
