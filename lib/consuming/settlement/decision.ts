import { Outcome } from '../../message/outcome.js';
import type { PoisonReason } from '../../message/header-names.js';
import type { MessageHeaders } from '../../message/message.js';
import { errorText } from '../../logging/text.js';
import { ladderDelay } from '../../topology/side-queues.js';
import type { Result, RetrySettings } from '../handlers/handler.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import type { FailureDetails } from './failure-details.js';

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

/** What happens to a delivery. */
export type Decision = Retry | (Parking & { kind: 'poison' }) | { kind: 'ack' | 'reject' | 'requeue' };

/** The shortest pause before a requeue, or a retry that spends no attempt, so that neither can spin. */
export const PACE_MS = 200;

export const ACK: Decision = { kind: 'ack' };

export interface Circumstances {
  readonly attemptsUsed: number;
  readonly retry: RetrySettings;
  readonly queueKind: QueuePlan['queueKind'];
  /** A pulled message has no handler that could run again. */
  readonly isPulled: boolean;
}

/** Applies the retry policy, and the limits of the queue, to a result. */
export function decide(result: Result, circumstances: Circumstances): Decision {
  const failure = result instanceof Outcome ? undefined : result;
  const outcome = result instanceof Outcome ? result : (result.outcome ?? Outcome.poison());
  const { attemptsUsed, retry, queueKind, isPulled } = circumstances;
  const { kind, options } = outcome;
  // A stream keeps its messages, and some brokers answer a nack on one by closing the connection.
  if (kind === 'ack' || (kind === 'reject' && queueKind === 'stream')) return ACK;
  if (kind === 'reject') return { kind };

  const cause = options.reason ?? failure?.error;
  if (failure && failure.kind !== 'error' && failure.kind !== 'timeout') {
    return { kind: 'poison', reason: failure.kind, error: errorText(cause), attemptsUsed };
  }
  if (kind === 'poison') {
    const error = errorText(cause ?? 'the handler gave no reason');
    return { kind, reason: 'handler', error, attemptsUsed: attemptsUsed + 1 };
  }
  if (kind === 'requeue')
    return queueKind === 'stream' ? { kind: 'retry', delayMs: PACE_MS, attemptsUsed } : { kind };

  const isCounted = options.counted !== false;
  if (isCounted && attemptsUsed + 1 >= retry.maxAttempts) {
    const error = errorText(failure ? failure.error : 'the handler asked for another attempt');
    return { kind: 'poison', reason: 'attempts-exhausted', error, attemptsUsed: attemptsUsed + 1 };
  }
  const wanted = options.delayMs ?? retry.delaysMs[Math.min(attemptsUsed, retry.delaysMs.length - 1)] ?? 0;
  const delayMs = wanted === 0 && (!isCounted || retry.maxAttempts === Infinity) ? PACE_MS : wanted;
  const after = isCounted ? attemptsUsed + 1 : attemptsUsed;
  const staysInPlace = !isPulled && (kind === 'retry' || queueKind !== 'work');
  if (staysInPlace) return { kind: 'retry', delayMs, attemptsUsed: after };
  const heldMs = retry.delaysMs.includes(delayMs) ? delayMs : ladderDelay(delayMs);
  return { kind: 'republish', delayMs: heldMs, attemptsUsed: after, headers: options.headers };
}
