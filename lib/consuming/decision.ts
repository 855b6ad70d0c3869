import type { PoisonReason } from '../core/header-names.js';
import type { MessageHeaders } from '../core/message.js';
import { errorText } from '../core/text.js';
import { ladderDelay } from '../topology/side-queues.js';
import type { RetryOptions } from './handler-options.js';
import type { Verdict } from './handler.js';
import type { QueuePlan } from './queue-plan.js';

/** What happens to a delivery. `spent` is the number of attempts used up afterwards. */
export type Decision =
  | { readonly kind: 'ack' | 'reject' | 'requeue' }
  | { readonly kind: 'retry'; readonly delayMs: number; readonly spent: number }
  | {
      readonly kind: 'republish';
      readonly delayMs: number;
      readonly spent: number;
      readonly headers?: MessageHeaders;
    }
  | {
      readonly kind: 'poison';
      readonly reason: PoisonReason;
      readonly error: string;
      readonly spent: number;
    };

/** Nothing that spends no attempt comes round faster than this. */
export const PACE_MS = 200;

export const ACK: Decision = { kind: 'ack' };

export interface Circumstances {
  readonly spent: number;
  readonly retry: Required<RetryOptions>;
  readonly nature: QueuePlan['nature'];
  /** A pulled message has no handler that could run again. */
  readonly isPulled: boolean;
}

/** Applies the retry policy, and the limits of the queue, to a verdict. */
export function decide({ outcome, failure }: Verdict, circumstances: Circumstances): Decision {
  const { spent, retry, nature, isPulled } = circumstances;
  const { kind, options } = outcome;
  // A stream keeps its messages, and some brokers answer a nack on one by closing the connection.
  if (kind === 'ack' || (kind === 'reject' && nature === 'stream')) return ACK;
  if (kind === 'reject') return { kind };

  const cause = options.reason ?? failure?.error;
  if (failure && failure.kind !== 'error' && failure.kind !== 'timeout') {
    return { kind: 'poison', reason: failure.kind, error: errorText(cause), spent };
  }
  if (kind === 'poison') {
    return {
      kind,
      reason: 'handler',
      error: errorText(cause ?? 'the handler gave no reason'),
      spent: spent + 1,
    };
  }
  if (kind === 'requeue') return nature === 'stream' ? { kind: 'retry', delayMs: PACE_MS, spent } : { kind };

  const isCounted = options.counted !== false;
  if (isCounted && spent + 1 >= retry.maxAttempts) {
    const error = errorText(failure ? failure.error : 'the handler asked for another attempt');
    return { kind: 'poison', reason: 'attempts-exhausted', error, spent: spent + 1 };
  }
  const wanted = options.delayMs ?? retry.delaysMs[Math.min(spent, retry.delaysMs.length - 1)] ?? 0;
  const delayMs = wanted === 0 && (!isCounted || retry.maxAttempts === Infinity) ? PACE_MS : wanted;
  const after = isCounted ? spent + 1 : spent;
  if (nature === 'work' ? kind === 'retry' && !isPulled : !isPulled)
    return { kind: 'retry', delayMs, spent: after };
  const heldMs = retry.delaysMs.includes(delayMs) ? delayMs : ladderDelay(delayMs);
  return { kind: 'republish', delayMs: heldMs, spent: after, headers: options.headers };
}
