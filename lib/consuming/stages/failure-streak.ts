import { Header, type MessageContext } from '../../messages/message.js';
import type { Clock } from '../../primitives/clock.js';
import { DeliveryContext } from '../channel/delivery-context.js';
import { type Delivery, identityOf } from '../channel/delivery.js';
import { isConnectionError } from '../settlement/failure-report.js';

/** A handler is failing once this many different messages have failed since its last success. */
const FAILING_MESSAGES = 10;

/** An attempt that failed, and whose message is to be tried again. */
export interface FailedAttempt {
  readonly delivery: Delivery;
  readonly ctx: MessageContext;
  readonly error: unknown;
  /** The attempt was the message's last, and the message was retried in place. */
  readonly isLastInPlace: boolean;
}

/** One handler's failures since its last success, and whether they show an outage rather than bad messages. */
export class FailureStreak {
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
  /** The next three times are by `clock.elapsed()`, which orders calls more finely. */
  private firstCallAt: number | undefined;
  private lastGoodCallAt: number = 0;
  private readonly firstFailedAt = new WeakMap<Delivery, number>();

  constructor(
    private readonly prefetch: number,
    private readonly clock: Clock,
  ) {}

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
    const callAt = DeliveryContext.startOf(ctx) ?? this.clock.elapsed();
    if (this.failures++ === 0) {
      this.since = now;
      this.firstCallAt = callAt;
    }
    if (this.messages.size < FAILING_MESSAGES) this.messages.add(identityOf(delivery));
    if (!this.firstFailedAt.has(delivery)) {
      this.firstFailedAt.set(delivery, this.clock.elapsed());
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
    if (held <= size && held < this.prefetch) return false;
    if (this.lastGoodCallAt > (this.firstFailedAt.get(delivery) ?? 0)) return false;
    return size > 1 || isConnectionError(error);
  }
}
