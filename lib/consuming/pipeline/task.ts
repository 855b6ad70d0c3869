import { Outcome, type OutcomeName } from '../../message/outcome.js';
import { isThenable } from '../../async/waiting.js';
import { FailedItem, resultsFor } from '../handlers/batch-results.js';
import { ACK } from '../settlement/decision.js';
import type { Delivery } from '../channel/delivery.js';
import { describeDelivery } from '../settlement/failure-report.js';
import type { Failure, Handler } from '../handlers/handler.js';
import type { ConsumingDeps } from './consuming-deps.js';
import { failureOf, Attempt, type AttemptEvents } from './attempt.js';
import type { Settlement } from '../settlement/settlement.js';

type Verdict = Outcome | Failure;

export interface TaskHost {
  readonly deps: ConsumingDeps;
  readonly settlement: Settlement;
  /** Reads the payload again, since the last run may have changed it. Never rejects. */
  reread(delivery: Delivery): Promise<void>;
  slotFreed(): void;
  keyFreed(key: string): void;
}

/** One message, or one batch, from getting a slot to giving it up. It keeps the slot through in-place retries. */
export class Task implements AttemptEvents {
  private run: Attempt | undefined;
  private hasSlot: boolean = true;
  /** The slot, each call that has not returned, and each settlement under way: all hold the key. */
  private holds: number = 1;

  constructor(
    private readonly handler: Handler,
    public deliveries: readonly Delivery[],
    readonly key: string | undefined,
    private readonly host: TaskHost,
  ) {}

  start(): void {
    const { handler, host } = this;
    if (!this.deliveries.every(isHeld)) this.deliveries = this.deliveries.filter(isHeld);
    const deliveries = this.deliveries as [Delivery, ...Delivery[]];
    if (deliveries.length === 0) return this.freeSlot();

    let { timeoutMs } = handler.settings;
    const remainingMs = handler.resultPolicy.remainingMs?.(deliveries[0]);
    if (remainingMs !== undefined && remainingMs <= 0) {
      host.deps.log.warn(
        `${handler.name} dropped ${describeDelivery(deliveries[0])}: its caller no longer waits`,
      );
      void host.settlement.settle(deliveries[0], ACK);
      return this.freeSlot();
    }
    if (remainingMs !== undefined && (timeoutMs === 0 || remainingMs < timeoutMs)) timeoutMs = remainingMs;

    for (const delivery of deliveries) delivery.runner = this;
    this.holds++;
    this.run = new Attempt(handler, deliveries, timeoutMs, host.deps, this);
    this.run.start();
  }

  succeeded(run: Attempt, value: unknown): void {
    const { resultPolicy, settings } = this.handler;
    const { deliveries, contexts } = run;
    if (settings.batch) return this.batchSucceeded(run, value);
    const verdict = resultPolicy.succeeded(value, deliveries[0], contexts[0]!);
    if (verdict !== Outcome.ack() || run.instrumentation) return this.conclude(run, [verdict]);
    // The usual end, which needs none of the lists that `apply` keeps.
    deliveries[0].isSuspect = false;
    this.holdKeyFor(this.host.settlement.settle(deliveries[0], ACK));
    this.freeSlot();
  }

  failed(run: Attempt, failure: Failure): void {
    const { resultPolicy } = this.handler;
    this.conclude(
      run,
      run.deliveries.map((delivery, at) => resultPolicy.failed(failure, delivery, run.contexts[at]!)),
    );
  }

  returned(): void {
    if (--this.holds === 0 && this.key !== undefined) this.host.keyFreed(this.key);
  }

  /** The broker has the message back, so the slot is free at once. The key is not, until the handler returns. */
  interrupt(reason: Error): void {
    const { run } = this;
    if (!run?.abort(reason)) return;
    run.instrumentation?.end(
      run.deliveries.map(() => undefined),
      reason,
    );
    for (const delivery of run.deliveries) this.host.settlement.returnToBroker(delivery);
    this.freeSlot();
  }

  private batchSucceeded(run: Attempt, value: unknown): void {
    const { resultPolicy } = this.handler;
    const { deliveries, contexts } = run;
    let results: readonly unknown[];
    try {
      results = resultsFor(value, deliveries.length);
    } catch (error) {
      return this.failed(run, { kind: 'error', error });
    }
    this.conclude(
      run,
      results.map((result, at) =>
        result instanceof FailedItem
          ? resultPolicy.failed(failureOf(result.error), deliveries[at]!, contexts[at]!)
          : resultPolicy.succeeded(result, deliveries[at]!, contexts[at]!),
      ),
    );
  }

  private conclude(run: Attempt, verdicts: (Verdict | Promise<Verdict>)[]): void {
    if (!verdicts.some(isThenable)) return this.apply(run, verdicts as Verdict[]);
    void Promise.all(verdicts.map((verdict) => Promise.resolve(verdict))).then((all) => this.apply(run, all));
  }

  private apply(run: Attempt, verdicts: readonly Verdict[]): void {
    const { settlement } = this.host;
    const outcomes: (OutcomeName | undefined)[] = [];
    const again: Delivery[] = [];
    let delayMs = 0;
    for (const [at, delivery] of run.deliveries.entries()) {
      delivery.isSuspect = false;
      const decision = isHeld(delivery)
        ? settlement.decide(delivery, verdicts[at] ?? Outcome.ack())
        : undefined;
      outcomes.push(decision?.kind);
      if (decision?.kind === 'retry') {
        delivery.attemptsUsed = decision.attemptsUsed;
        delivery.decided();
        delayMs = Math.max(delayMs, decision.delayMs);
        again.push(delivery);
      } else if (decision) this.holdKeyFor(settlement.settle(delivery, decision));
    }
    run.instrumentation?.end(
      outcomes,
      verdicts.find((one): one is Failure => !(one instanceof Outcome))?.error,
    );
    if (again.length === 0) this.freeSlot();
    else void this.retry(again as [Delivery, ...Delivery[]], delayMs);
  }

  private holdKeyFor(settling: Promise<void> | undefined): void {
    if (!settling) return;
    this.holds++;
    void settling.then(() => this.returned());
  }

  private async retry(deliveries: [Delivery, ...Delivery[]], delayMs: number): Promise<void> {
    const { host } = this;
    const { consumerChannel } = deliveries[0];
    this.deliveries = deliveries;
    await host.deps.clock.sleep(delayMs, consumerChannel.ending, deliveries[0].queue);
    if (!consumerChannel.isEnding) await Promise.all(deliveries.map((delivery) => host.reread(delivery)));
    if (this.hasSlot && !consumerChannel.isEnding) return this.start();
    for (const delivery of deliveries) host.settlement.returnToBroker(delivery);
    this.freeSlot();
  }

  private freeSlot(): void {
    if (!this.hasSlot) return;
    this.hasSlot = false;
    this.returned();
    this.host.slotFreed();
  }
}

function isHeld({ state }: Delivery): boolean {
  return state === 'held';
}
