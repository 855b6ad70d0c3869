import { ladderDelay } from '../../broker/topology/side-queues.js';
import type { MessageHeaders, PoisonReason } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import { errorText } from '../../primitives/errors.js';
import type { Delivery } from '../channel/delivery.js';
import { delaysInUse } from '../handlers/failure-options.js';
import { asksForRetry, type Result, type RetrySettings } from '../handlers/handler.js';
import type { QueuePlan } from '../handlers/queue-plan.js';

/** Another attempt, in place or through a copy. `attemptsUsed` is the number of attempts used up afterwards. */
export interface Retry {
  readonly kind: 'retry' | 'republish';
  readonly delayMs: number;
  readonly attemptsUsed: number;
  readonly headers?: MessageHeaders;
}

/** Why a message is given up as poison, and after how many attempts. */
export interface Parking {
  readonly reason: PoisonReason;
  readonly error: string;
  readonly details?: FailureDetails;
  readonly attemptsUsed: number;
}

/** What helps to find the cause of a failure, besides the error's own message. */
export interface FailureDetails {
  readonly handler?: string;
  readonly errorClass?: string;
  /** The chain of `cause`s, one on each line, the nearest first. */
  readonly causes?: string;
  /** The first frames of the error's stack, one on each line. */
  readonly stack?: string;
}

/** What happens to a delivery. */
export type Decision = Retry | (Parking & { kind: 'poison' }) | { kind: 'ack' | 'reject' | 'requeue' };

/** The shortest pause before a requeue, or a retry that spends no attempt, so that neither can spin. */
export const PACE_MS = 200;

export const ACK: Decision = { kind: 'ack' };

const REJECTED = 'it was rejected, and its queue is not known to have a dead-letter exchange';

export interface Circumstances {
  readonly attemptsUsed: number;
  readonly retry: RetrySettings;
  readonly queueKind: QueuePlan['queueKind'];
  /** A pulled message has no handler that could run again. */
  readonly isPulled: boolean;
  readonly deadLetters?: boolean;
  /** The time since the message's first failure. */
  readonly failedForMs?: number;
  /** An outage explains the failure, so a last attempt is not spent. */
  readonly keepsLastAttempt?: boolean;
}

/** Applies the retry policy, and the limits of the queue, to a result. */
export function decide(result: Result, circumstances: Circumstances): Decision {
  const failure = result instanceof Outcome ? undefined : result;
  const outcome = outcomeOf(result);
  const { attemptsUsed, queueKind, deadLetters } = circumstances;
  const { kind, options } = outcome;
  if (kind === 'ack') return ACK;
  if (kind === 'reject' && deadLetters) return { kind };

  const cause = options.reason ?? failure?.error;
  if (failure && failure.kind !== 'error' && failure.kind !== 'timeout') {
    return { kind: 'poison', reason: failure.kind, error: errorText(cause), attemptsUsed };
  }
  if (kind === 'poison' || kind === 'reject') {
    const error = errorText(cause ?? (kind === 'reject' ? REJECTED : 'the handler gave no reason'));
    return { kind: 'poison', reason: 'handler', error, attemptsUsed: attemptsUsed + 1 };
  }
  // A stream keeps its messages, and some brokers answer a nack on one by closing the connection.
  if (kind === 'requeue')
    return queueKind === 'stream' ? { kind: 'retry', delayMs: PACE_MS, attemptsUsed } : { kind };
  return decideRetry(outcome, cause, circumstances);
}

function decideRetry(outcome: Outcome, cause: unknown, circumstances: Circumstances): Decision {
  const { attemptsUsed, retry, failedForMs = 0, keepsLastAttempt } = circumstances;
  const { maxAttempts, forMs = Infinity, delaysMs } = retry;
  const { options } = outcome;
  const isLast = options.counted !== false && (attemptsUsed + 1 >= maxAttempts || failedForMs >= forMs);
  if (isLast && !keepsLastAttempt) {
    const error = errorText(cause ?? 'the handler asked for another attempt');
    return { kind: 'poison', reason: 'attempts-exhausted', error, attemptsUsed: attemptsUsed + 1 };
  }
  const isCounted = options.counted !== false && !isLast;
  const wanted = isLast
    ? Math.max(options.delayMs ?? 0, ...delaysInUse(retry))
    : (options.delayMs ?? delaysMs[Math.min(attemptsUsed, delaysMs.length - 1)] ?? 0);
  const delayMs = wanted === 0 && (!isCounted || maxAttempts === Infinity) ? PACE_MS : wanted;
  const after = isCounted ? attemptsUsed + 1 : attemptsUsed;
  if (staysInPlace(outcome, circumstances)) return { kind: 'retry', delayMs, attemptsUsed: after };
  const heldMs = delaysMs.includes(delayMs) ? delayMs : ladderDelay(delayMs);
  return { kind: 'republish', delayMs: heldMs, attemptsUsed: after, headers: options.headers };
}

export function outcomeOf(result: Result): Outcome {
  return result instanceof Outcome ? result : (result.outcome ?? Outcome.poison());
}

/** Whether another attempt would run on the same delivery. */
export function staysInPlace(
  { kind }: Outcome,
  { queueKind, isPulled }: Pick<Circumstances, 'queueKind' | 'isPulled'>,
): boolean {
  return !isPulled && (kind === 'retry' || queueKind !== 'work');
}

/** Whether the handler failed or gave up, and the message is to run again. */
export function wantsAnotherAttempt(result: Result): boolean {
  const hasRun = result instanceof Outcome || result.kind === 'error' || result.kind === 'timeout';
  return hasRun && asksForRetry(outcomeOf(result));
}

export function spendsAttempt(result: Result): boolean {
  const { kind, options } = outcomeOf(result);
  return wantsAnotherAttempt(result) && kind !== 'requeue' && options.counted !== false;
}

/** When a message that fails `now` first failed, in epoch milliseconds. */
export function firstFailureAt({ failures }: Delivery, now: number): number {
  // A time in the future is another instance's clock, or nonsense that would never let the retries end.
  return Math.min(failures?.firstAt ?? now, now);
}
