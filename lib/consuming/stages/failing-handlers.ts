import { Header, type MessageContext } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import { cleanScope } from '../../primitives/async.js';
import { MAX_DELAY_MS, type Timer } from '../../primitives/clock.js';
import { errorText } from '../../primitives/errors.js';
import { DeliveryContext } from '../channel/delivery-context.js';
import { identityOf } from '../channel/delivery.js';
import { delaysInUse } from '../handlers/failure-options.js';
import type { Handler } from '../handlers/handler.js';
import type { ConsumerStatus, Stage, StageHost, Verdict } from '../pipeline/stage.js';
import { MAX_POISON_ERROR_BYTES } from '../settlement/copy.js';
import {
  type Decision,
  firstFailureAt,
  outcomeOf,
  spendsAttempt,
  staysInPlace,
  wantsAnotherAttempt,
} from '../settlement/decision.js';
import { isConnectionError } from '../settlement/failure-report.js';
import { FailingFlag } from './failing-flag.js';
import { MAX_HOLD_MS } from './hold-limit.js';

interface Outage {
  readonly queue: string;
  /** Ends the outage when the handler gets no more messages, since another instance has taken them. */
  readonly lapse: Timer;
  readonly error: string;
}

/** An outage lapses this long after a retry should have come. */
const LAPSE_MS = 900_000;
/** How long after its first failure a message may keep its last attempt. */
const MAX_OUTAGE_MS = 6 * 3_600_000;
/** The same for a message that holds up others, and may be merely the second bad one in a row. */
const MAX_DOUBTFUL_OUTAGE_MS = 3_600_000;

/**
 * Tells a handler that fails on every message from bad messages, and lets the messages of such an outage keep their last
 * attempt. It tells the log, the monitor and the broker.
 */
export class FailingHandlers implements Stage {
  static for(host: StageHost): Stage | undefined {
    return host.isPulled ? undefined : new FailingHandlers(host);
  }

  private readonly streaks = new Map<Handler, FailureStreak>();
  private readonly outages = new Map<Handler, Outage>();
  private readonly flag: FailingFlag;
  /** While the consumer is paused, nothing is reported as failing. */
  private isPaused: boolean = false;

  private constructor(private readonly host: StageHost) {
    this.flag = new FailingFlag(host);
  }

  appliesTo({ kind }: Handler): boolean {
    return kind !== 'rpc';
  }

  review(verdict: Verdict): void {
    const { delivery, handler, ctx, result } = verdict;
    const isCounted = spendsAttempt(result);
    if (!isCounted && (result instanceof Outcome || !wantsAnotherAttempt(result))) return;
    const outcome = outcomeOf(result);
    const now = this.host.deps.clock.delays().now();
    const { retry } = handler.settings;
    const isInPlace = staysInPlace(outcome, { queueKind: this.host.plan.queueKind, isPulled: false });
    const isLastInPlace = isInPlace && isCounted && delivery.attemptsUsed + 1 >= retry.maxAttempts;
    const error = result instanceof Outcome ? 'the handler asked for another attempt' : result.error;
    // A postponed message has not failed, but the one that it waits for may be held up by an outage.
    if (outcome.options.awaits) verdict.outageAt = this.outages.size > 0 ? now : undefined;
    else verdict.outageAt = this.failed(handler, { delivery, ctx, error, isLastInPlace }, now);
    // A call that began before the dependency was back can fail after another has succeeded. So the failure that
    // follows one in an outage is excused too.
    const isExcused = verdict.outageAt !== undefined || delivery.failures?.outageAt !== undefined;
    if (!isCounted || !isExcused || !retry.outlastsOutages) return;
    const limitMs = isInPlace ? this.limitInPlace(handler, error) : MAX_OUTAGE_MS;
    verdict.keepsLastAttempt ||= now - firstFailureAt(delivery, now) < limitMs;
  }

  decided(verdict: Verdict, decision: Decision): void {
    const { kind } = decision;
    // The line that says that the handler is failing stands for its retries.
    if (kind === 'retry' || kind === 'republish' || kind === 'requeue')
      verdict.isLogged ||= this.outages.has(verdict.handler);
    if (kind === 'poison' && decision.reason === 'attempts-exhausted')
      this.streakOf(verdict.handler).parked++;
  }

  succeeded(handler: Handler, ctx: MessageContext): void {
    if (this.outages.size > 0) this.end(handler, 'an attempt has succeeded');
    this.streakOf(handler).succeeded(ctx, this.host.deps.clock.delays().now());
  }

  status(): Partial<ConsumerStatus> | undefined {
    const failing = [...this.outages].map(([handler, { error }]) => {
      const since = new Date(this.streakOf(handler).since).toISOString();
      return { handler: handler.name, since, error };
    });
    return failing.length > 0 ? { failing } : undefined;
  }

  resumed(): void {
    this.isPaused = false;
  }

  paused(): void {
    this.isPaused = true;
    for (const handler of this.outages.keys()) this.forget(handler);
  }

  /**
   * Gives the time at which the handler was last known to be failing, unless it has succeeded since. The message brings
   * that time from other instances, so one that has just started or gets few messages need not find out by itself.
   */
  private failed(handler: Handler, attempt: FailedAttempt, now: number): number | undefined {
    const streak = this.streakOf(handler);
    const showsOutage = streak.failed(attempt, now);
    if (!showsOutage && !this.outages.has(handler)) {
      const told = attempt.delivery.failures?.outageAt;
      return told !== undefined && told > streak.succeededAt ? Math.min(told, now) : undefined;
    }
    const text = errorText(attempt.error);
    // In an outage most messages fail with one text, and one that has come through the masking once needs no more.
    const isKnown = text === this.outages.get(handler)?.error;
    const error = isKnown ? text : this.host.deps.log.redactor.excerpt(text, MAX_POISON_ERROR_BYTES);
    // A timer or a channel that began in the attempt's async context would keep its message from being freed.
    if (!this.isPaused) cleanScope().runInAsyncScope(() => this.note(handler, attempt.delivery.queue, error));
    return now;
  }

  private limitInPlace(handler: Handler, error: unknown): number {
    // A queue that goes with its consumer cannot take a message back, so the consumer timeout must not be reached.
    if (this.host.plan.goesWhenUnused) return MAX_HOLD_MS;
    return this.streakOf(handler).isDoubtful(error) ? MAX_DOUBTFUL_OUTAGE_MS : MAX_OUTAGE_MS;
  }

  private streakOf(handler: Handler): FailureStreak {
    let streak = this.streaks.get(handler);
    if (!streak) this.streaks.set(handler, (streak = new FailureStreak(this.host)));
    return streak;
  }

  private note(handler: Handler, queue: string, error: string): void {
    const { clock, log, notify } = this.host.deps;
    this.flag.raise();
    const { retry, timeoutMs } = handler.settings;
    const quietMs = Math.min(Math.max(0, ...delaysInUse(retry)) + timeoutMs + LAPSE_MS, MAX_DELAY_MS);
    const earlier = this.outages.get(handler);
    earlier?.lapse.cancel();
    const lapse = clock.after(quietMs, () => this.end(handler, 'it gets no more messages that fail')).unref();
    this.outages.set(handler, { queue: earlier?.queue ?? queue, lapse, error });
    if (earlier) return;
    const next = retry.outlastsOutages
      ? 'its messages keep their last attempt until one succeeds, for up to six hours'
      : 'its messages are parked when they reach the limit of its retry option';
    log.error(
      `${handler.name} on queue "${queue}" is failing on every message: ${error}. ` +
        `Next: ${next}. Its retries are not logged meanwhile.`,
    );
    notify({ type: 'handler-failing', queue, handler: handler.name, error });
  }

  private end(handler: Handler, why: string): void {
    const queue = this.outages.get(handler)?.queue;
    if (queue === undefined) return;
    const streak = this.streakOf(handler);
    const { failures, since } = streak;
    const durationMs = Math.round(this.host.deps.clock.delays().now() - since);
    streak.reset();
    this.forget(handler);
    this.host.deps.log.info(
      `${handler.name} on queue "${queue}" is no longer failing: ${why}, ` +
        `after ${failures} failures in ${Math.round(durationMs / 1000)} s`,
    );
    this.host.deps.notify({ type: 'handler-recovered', queue, handler: handler.name, failures, durationMs });
  }

  private forget(handler: Handler): void {
    this.outages.get(handler)?.lapse.cancel();
    this.outages.delete(handler);
    if (this.outages.size === 0) this.flag.lower();
  }
}

/** A handler is failing once this many different messages have failed since its last success. */
const FAILING_MESSAGES = 10;

/** An attempt that failed, and whose message is to be tried again. */
interface FailedAttempt extends Pick<Verdict, 'delivery' | 'ctx'> {
  readonly error: unknown;
  /** The attempt was the message's last, and the message was retried in place. */
  readonly isLastInPlace: boolean;
}

/** One handler's failures since its last success, and whether they show an outage rather than bad messages. */
class FailureStreak {
  /** When the handler last succeeded in this process, in epoch milliseconds. */
  succeededAt: number = 0;
  /** When the first of the failures came, in epoch milliseconds. */
  since: number = 0;
  failures: number = 0;
  /** How many of the messages have run out of attempts. */
  parked: number = 0;
  private readonly messages = new Set<string>();
  /** Messages without an id can look alike, but each one on its first attempt is another. */
  private firstAttempts: number = 0;
  /** The next two times are by `clock.elapsed()`, which orders calls more finely. */
  private firstCallAt: number | undefined;
  private lastGoodCallAt: number = 0;

  constructor(private readonly host: StageHost) {}

  succeeded(ctx: MessageContext, now: number): void {
    this.succeededAt = now;
    this.lastGoodCallAt = Math.max(this.lastGoodCallAt, DeliveryContext.startOf(ctx) ?? 0);
    if (this.failures > 0) this.reset();
  }

  reset(): void {
    this.failures = this.firstAttempts = this.parked = 0;
    this.messages.clear();
  }

  /** Returns whether the failures so far show an outage. */
  failed(attempt: FailedAttempt, now: number): boolean {
    const { delivery, ctx } = attempt;
    const callAt = DeliveryContext.startOf(ctx) ?? this.host.deps.clock.elapsed();
    if (this.failures++ === 0) {
      this.since = now;
      this.firstCallAt = callAt;
    }
    if (this.messages.size < FAILING_MESSAGES) this.messages.add(identityOf(delivery));
    if (delivery.firstFailedAt === undefined) {
      delivery.firstFailedAt = this.host.deps.clock.elapsed();
      const isCopy = delivery.ownHeaders[Header.originalQueue] === delivery.queue;
      const mayHaveRun = isCopy || delivery.message.redelivered || delivery.attemptsUsed > 0;
      if (!mayHaveRun) this.firstAttempts++;
    }
    // One bad message fails its whole batch, so a single call shows nothing.
    if (this.size >= FAILING_MESSAGES) return callAt !== this.firstCallAt;
    return attempt.isLastInPlace && this.blocksTheRest(attempt);
  }

  /** Whether only the parked messages before it suggest an outage, so that this may be just another bad message. */
  isDoubtful(error: unknown): boolean {
    const { size, parked } = this;
    return parked > 0 && size - parked <= 1 && size < FAILING_MESSAGES && !isConnectionError(error);
  }

  /** How many different messages have failed. */
  private get size(): number {
    return Math.max(this.messages.size, this.firstAttempts);
  }

  /**
   * Retries in place hold their keys and slots, so ten messages may never get their turn. Fewer are enough when others
   * wait behind them, and no call has begun and succeeded since this one first failed. A single message could be a bad
   * one, so it is enough only when its error says that something could not be reached.
   */
  private blocksTheRest({ delivery, error }: FailedAttempt): boolean {
    const held = delivery.consumerChannel.held().length;
    const { size } = this;
    if (held <= size && held < this.host.plan.prefetch) return false;
    if (this.lastGoodCallAt > (delivery.firstFailedAt ?? 0)) return false;
    return size > 1 || isConnectionError(error);
  }
}
