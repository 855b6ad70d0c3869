import type { DeliveryChannel } from '../channel/delivery.js';
import { Outcome } from '../../messages/outcome.js';
import { errorText } from '../../primitives/logging/text.js';
import { onAbort } from '../../primitives/waiting.js';
import type { FailureOptions, RetryOptions } from './handler-options.js';
import { asksForRetry, type Failure, type ResultPolicy } from './handler.js';
import { matchesError } from './retry-settings.js';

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
