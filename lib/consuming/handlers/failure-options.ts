import { Outcome } from '../../messages/outcome.js';
import { isThenable, onAbort } from '../../primitives/async.js';
import { errorText, ignore } from '../../primitives/errors.js';
import type { DeliveryChannel } from '../channel/delivery.js';
import type { ErrorFilter, FailureOptions, RetryOptions } from './handler-options.js';
import { asksForRetry, type Failure, type ResultPolicy, type RetrySettings } from './handler.js';

const POLICY_TIMEOUT_MS = 30_000;

/** How consumers and event handlers end: by the outcome that they return, or by their failure options. */
export function workResultPolicy(
  options: FailureOptions & { orderBy?: unknown; retry: RetryOptions },
): ResultPolicy {
  const { onError = 'republish', onTimeout = 'republish', onMalformed = 'poison' } = options;
  const retried = options.orderBy ? Outcome.retry() : Outcome.republish();
  /** Parks a message whose error `retry.only` or `retry.except` rules out. */
  const filtered = (failure: Failure): Failure =>
    failure.kind === 'error' && asksForRetry(failure.outcome) && !isRetryable(failure.error, options.retry)
      ? { ...failure, outcome: Outcome.poison() }
      : failure;

  return {
    succeeded: (value) => (value instanceof Outcome ? value : Outcome.ack()),

    failed(failure, { consumerChannel }, ctx) {
      const { kind, error } = failure;
      if (kind === 'error' || kind === 'timeout') {
        const [option, policy] = kind === 'error' ? ['onError', onError] : ['onTimeout', onTimeout];
        if (typeof policy === 'string') return filtered({ ...failure, outcome: Outcome[policy]() });
        return consult(option, () => policy(error, ctx), failure, retried, consumerChannel).then(filtered);
      }
      if (kind !== 'malformed' && kind !== 'invalid') return failure;
      if (typeof onMalformed === 'string') return { ...failure, outcome: Outcome[onMalformed]() };
      const ask = (): unknown => onMalformed(ctx.raw, error as Error, ctx);
      return consult('onMalformed', ask, failure, Outcome.poison(), consumerChannel);
    },
  };
}

/** A predicate that throws must not cost the message its retries. */
function isRetryable(error: unknown, { only, except }: RetryOptions): boolean {
  return !(only && matchesError(only, error) === false) && !(except && matchesError(except, error) === true);
}

/** A policy that fails must not cost the message, so the default applies. */
async function consult(
  option: string,
  ask: () => unknown,
  failure: Failure,
  fallback: Outcome,
  { gone, clock }: DeliveryChannel,
): Promise<Failure> {
  let unwatch: (() => void) | undefined;
  try {
    // Once the channel is gone no answer counts, and the wait must not keep a closed app alive.
    const answer = new Promise((resolve, reject) => {
      unwatch = onAbort(gone, () => resolve(undefined));
      Promise.resolve(ask()).then(resolve, reject);
    });
    const outcome = await clock.within(answer, POLICY_TIMEOUT_MS, () => undefined);
    if (outcome instanceof Outcome) return { ...failure, outcome };
    throw new Error('it gave no Outcome');
  } catch (cause) {
    const error = new Error(`${errorText(failure.error)} (and ${option} failed: ${errorText(cause)})`);
    return { ...failure, error, outcome: fallback };
  } finally {
    unwatch?.();
  }
}

const DEFAULT_ATTEMPTS = 5;
const DEFAULT_DELAYS_MS = [1000, 5000, 30_000, 120_000] as const;

export function retrySettings(stated: RetryOptions): RetrySettings {
  const { maxAttempts, forMs, delaysMs = DEFAULT_DELAYS_MS } = stated;
  return {
    ...stated,
    maxAttempts: maxAttempts ?? (forMs === undefined ? DEFAULT_ATTEMPTS : Infinity),
    delaysMs,
    outlastsOutages: maxAttempts === undefined && forMs === undefined,
  };
}

/** The delays that a message can reach. Only these have a wait queue where an operator declares the queues. */
export function delaysInUse({ delaysMs, maxAttempts }: RetrySettings): readonly number[] {
  return delaysMs.slice(0, maxAttempts - 1);
}

/**
 * Gives `undefined` when the predicate throws or returns a promise, so that the caller can choose the answer that
 * loses nothing.
 */
export function matchesError(filter: ErrorFilter, error: unknown): boolean | undefined {
  try {
    if (typeof filter !== 'function') return filter.some((type) => error instanceof type);
    const answer: unknown = filter(error);
    if (!isThenable(answer)) return Boolean(answer);
    answer.then(ignore, ignore);
    return undefined;
  } catch {
    return undefined;
  }
}
