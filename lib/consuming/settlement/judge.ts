import type { MessageContext } from '../../messages/message.js';
import { isAck, Outcome } from '../../messages/outcome.js';
import type { Delivery } from '../channel/delivery.js';
import { asksForRetry, failureOf, type Handler, type Result } from '../handlers/handler.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import { MAX_POISON_ERROR_BYTES } from './copy.js';
import { ACK, type Circumstances, decide, type Decision, outcomeOf, staysInPlace } from './decision.js';
import { FailingHandlers } from './failing-handlers.js';
import { detailsOf } from './failure-details.js';
import { reportFailure } from './failure-report.js';
import { HoldLimit, MAX_HOLD_MS } from './hold-limit.js';
import { awaitNewerInstance } from './newer-version.js';
import { type SettlementDeps } from './settlement-deps.js';

export interface JudgeHost {
  readonly plan: QueuePlan;
  readonly deps: SettlementDeps;
  /** A pulled message has no handler that could run again. */
  readonly isPulled: boolean;
  /** Gives back all that the consumer holds, and attaches again. */
  reattach(): void;
}

const NO_RETRY = { maxAttempts: 1, delaysMs: [] } as const;
/** How long after its first failure a message may keep its last attempt. */
const MAX_OUTAGE_MS = 6 * 3_600_000;
/** The same for a message that holds up others, and may be merely the second bad one in a row. */
const MAX_DOUBTFUL_OUTAGE_MS = 3_600_000;

/** Decides about each result of one queue, by the retry policy and by how the message and its handler have fared. */
export class Judge {
  readonly failingHandlers: FailingHandlers;
  private readonly holdLimit: HoldLimit;

  constructor(private readonly host: JudgeHost) {
    this.failingHandlers = new FailingHandlers(host.plan, host.deps);
    this.holdLimit = new HoldLimit(host.deps.clock, () => host.reattach());
  }

  /** Also writes the log line of a failure. */
  decide(delivery: Delivery, handler: Handler | undefined, given: Result, ctx: MessageContext): Decision {
    if (isAck(given)) {
      if (handler) this.failingHandlers.succeeded(handler, ctx);
      return ACK;
    }
    const { plan, deps, isPulled } = this.host;
    const result = handler ? this.resolveWait(delivery, handler, given) : given;
    const decision = decide(result, {
      attemptsUsed: delivery.attemptsUsed,
      retry: handler?.settings.retry ?? NO_RETRY,
      queueKind: plan.queueKind,
      deadLetters: plan.deadLetters,
      isPulled,
      ...(handler && this.recordRetry(delivery, handler, result, ctx)),
    });
    if (decision.kind === 'retry' && !plan.goesWhenUnused)
      this.holdLimit.waits(delivery, decision.delayMs, ctx);
    const isRetried =
      decision.kind === 'retry' || decision.kind === 'republish' || decision.kind === 'requeue';
    // The line that says that the handler is failing stands for these.
    if (isRetried && handler && this.failingHandlers.includes(handler)) return decision;

    const failure = result instanceof Outcome ? undefined : result;
    const deferral = result instanceof Outcome && result.options.awaits ? result.options.reason : undefined;
    const { redactor } = deps.log;
    // The errors of the other kinds are our own, so their class and stack would tell the user nothing.
    const details = {
      handler: handler?.name,
      ...(failure?.kind === 'error' && detailsOf(failure.error, redactor)),
    };
    reportFailure({ plan, delivery, handler, ctx, failure, deferral, details, decision }, deps);
    if (decision.kind !== 'poison') return decision;
    if (handler && decision.reason === 'attempts-exhausted') this.failingHandlers.streakOf(handler).parked++;
    return { ...decision, error: redactor.excerpt(decision.error, MAX_POISON_ERROR_BYTES), details };
  }

  private resolveWait(delivery: Delivery, handler: Handler, result: Result): Result {
    if (!(result instanceof Outcome) || result.options.awaits !== 'newer-instance') return result;
    const { plan, deps } = this.host;
    const next = awaitNewerInstance(delivery, handler, result.options.reason ?? '', plan, deps.log);
    return next instanceof Outcome ? next : failureOf(next);
  }

  /** Adds a result that asks for another attempt to the history of its message and of its handler. */
  private recordRetry(
    delivery: Delivery,
    handler: Handler,
    result: Result,
    ctx: MessageContext,
  ): Pick<Circumstances, 'failedForMs' | 'keepsLastAttempt'> | undefined {
    const { plan, deps, isPulled } = this.host;
    const outcome = outcomeOf(result);
    const failure = result instanceof Outcome ? undefined : result;
    if (!asksForRetry(outcome) || (failure && failure.kind !== 'error' && failure.kind !== 'timeout'))
      return undefined;
    const isCounted = outcome.kind !== 'requeue' && outcome.options.counted !== false;
    if (!isCounted && !failure) return undefined;

    const now = deps.clock.delays().now();
    const { retry } = handler.settings;
    const earlier = delivery.failures;
    const isInPlace = staysInPlace(outcome, { queueKind: plan.queueKind, isPulled });
    const isWatched = !isPulled && handler.kind !== 'rpc';
    const isLastInPlace = isInPlace && isCounted && delivery.attemptsUsed + 1 >= retry.maxAttempts;
    const error = failure ? failure.error : 'the handler asked for another attempt';
    let outageAt: number | undefined;
    // A postponed message has not failed, but the one that it waits for may be held up by an outage.
    if (outcome.options.awaits) outageAt = this.failingHandlers.isEmpty ? undefined : now;
    else if (isWatched)
      outageAt = this.failingHandlers.failed(handler, { delivery, ctx, error, isLastInPlace });
    if (!isCounted) return undefined;

    // A time in the future is another instance's clock, or nonsense that would never let the retries end.
    const firstAt = Math.min(earlier?.firstAt ?? now, now);
    delivery.noteFailures({ firstAt, outageAt });
    // A call that began before the dependency was back can fail after another has succeeded. So the failure that
    // follows one in an outage is excused too.
    const isExcused = isWatched && (outageAt !== undefined || earlier?.outageAt !== undefined);
    const limitMs = isInPlace ? this.limitInPlace(handler, error) : MAX_OUTAGE_MS;
    const failedForMs = now - firstAt;
    return { failedForMs, keepsLastAttempt: retry.outlastsOutages && isExcused && failedForMs < limitMs };
  }

  private limitInPlace(handler: Handler, error: unknown): number {
    // A queue that goes with its consumer cannot take a message back, so the consumer timeout must not be reached.
    if (this.host.plan.goesWhenUnused) return MAX_HOLD_MS;
    return this.failingHandlers.streakOf(handler).isDoubtful(error) ? MAX_DOUBTFUL_OUTAGE_MS : MAX_OUTAGE_MS;
  }
}
