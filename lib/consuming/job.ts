import type { OutcomeName } from '../core/outcome.js';
import { isThenable } from '../core/waiting.js';
import { FailedItem, resultsFor } from './batch-results.js';
import { ACK } from './decision.js';
import type { Delivery } from './delivery.js';
import { describeDelivery } from './failure-report.js';
import { ACKED, type Failure, type Handler, type Verdict } from './handler.js';
import type { ConsumingParts } from './parts.js';
import { failureOf, Run, type RunEvents } from './run.js';
import type { Settlement } from './settlement.js';

export interface JobHost {
  readonly parts: ConsumingParts;
  readonly settlement: Settlement;
  /** Reads the payload again, since the last run may have changed it. Never rejects. */
  reread(delivery: Delivery): Promise<void>;
  slotFreed(): void;
  keyFreed(key: string): void;
}

/** One message, or one batch, from getting a slot to giving it up. It keeps the slot through in-place retries. */
export class Job implements RunEvents {
  private run: Run | undefined;
  private hasSlot: boolean = true;
  /** The slot, each call that has not returned, and each settlement under way: all hold the key. */
  private holds: number = 1;

  constructor(
    private readonly handler: Handler,
    public deliveries: readonly Delivery[],
    readonly key: string | undefined,
    private readonly host: JobHost,
  ) {}

  start(): void {
    const { handler, host } = this;
    if (!this.deliveries.every(isHeld)) this.deliveries = this.deliveries.filter(isHeld);
    const deliveries = this.deliveries as [Delivery, ...Delivery[]];
    if (deliveries.length === 0) return this.freeSlot();

    let { timeoutMs } = handler.settings;
    const patienceMs = handler.conduct.patienceMs?.(deliveries[0]);
    if (patienceMs !== undefined && patienceMs <= 0) {
      host.parts.log.warn(
        `${handler.name} dropped ${describeDelivery(deliveries[0])}: its caller no longer waits`,
      );
      void host.settlement.settle(deliveries[0], ACK);
      return this.freeSlot();
    }
    if (patienceMs !== undefined && (timeoutMs === 0 || patienceMs < timeoutMs)) timeoutMs = patienceMs;

    for (const delivery of deliveries) delivery.runner = this;
    this.holds++;
    this.run = new Run(handler, deliveries, timeoutMs, host.parts, this);
    this.run.start();
  }

  succeeded(run: Run, value: unknown): void {
    const { conduct, settings } = this.handler;
    const { deliveries, contexts } = run;
    if (settings.batch) return this.batchSucceeded(run, value);
    const verdict = conduct.succeeded(value, deliveries[0], contexts[0]!);
    if (verdict !== ACKED || run.probe) return this.conclude(run, [verdict]);
    // The usual end, which needs none of the lists that `apply` keeps.
    deliveries[0].isSuspect = false;
    this.holdKeyFor(this.host.settlement.settle(deliveries[0], ACK));
    this.freeSlot();
  }

  failed(run: Run, failure: Failure): void {
    const { conduct } = this.handler;
    this.conclude(
      run,
      run.deliveries.map((delivery, at) => conduct.failed(failure, delivery, run.contexts[at]!)),
    );
  }

  returned(): void {
    if (--this.holds === 0 && this.key !== undefined) this.host.keyFreed(this.key);
  }

  /** The broker has the message back, so the slot is free at once. The key is not, until the handler returns. */
  interrupt(reason: Error): void {
    const { run } = this;
    if (!run?.abort(reason)) return;
    run.probe?.end(
      run.deliveries.map(() => undefined),
      reason,
    );
    for (const delivery of run.deliveries) this.host.settlement.handBack(delivery);
    this.freeSlot();
  }

  private batchSucceeded(run: Run, value: unknown): void {
    const { conduct } = this.handler;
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
          ? conduct.failed(failureOf(result.error), deliveries[at]!, contexts[at]!)
          : conduct.succeeded(result, deliveries[at]!, contexts[at]!),
      ),
    );
  }

  private conclude(run: Run, verdicts: (Verdict | Promise<Verdict>)[]): void {
    if (!verdicts.some(isThenable)) return this.apply(run, verdicts as Verdict[]);
    void Promise.all(verdicts.map((verdict) => Promise.resolve(verdict))).then((all) => this.apply(run, all));
  }

  private apply(run: Run, verdicts: readonly Verdict[]): void {
    const { settlement } = this.host;
    const outcomes: (OutcomeName | undefined)[] = [];
    const again: Delivery[] = [];
    let delayMs = 0;
    for (const [at, delivery] of run.deliveries.entries()) {
      delivery.isSuspect = false;
      const decision = isHeld(delivery) ? settlement.decide(delivery, verdicts[at] ?? ACKED) : undefined;
      outcomes.push(decision?.kind);
      if (decision?.kind === 'retry') {
        delivery.spent = decision.spent;
        delivery.decided();
        delayMs = Math.max(delayMs, decision.delayMs);
        again.push(delivery);
      } else if (decision) this.holdKeyFor(settlement.settle(delivery, decision));
    }
    run.probe?.end(outcomes, verdicts.find(({ failure }) => failure)?.failure?.error);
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
    const { session } = deliveries[0];
    this.deliveries = deliveries;
    await host.parts.clock.sleep(delayMs, session.ending, deliveries[0].queue);
    if (!session.isEnding) await Promise.all(deliveries.map((delivery) => host.reread(delivery)));
    if (this.hasSlot && !session.isEnding) return this.start();
    for (const delivery of deliveries) host.settlement.handBack(delivery);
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
