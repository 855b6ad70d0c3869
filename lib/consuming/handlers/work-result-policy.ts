import type { MessageContext } from '../../message/message.js';
import { Outcome } from '../../message/outcome.js';
import { errorText } from '../../logging/text.js';
import { onAbort, within } from '../../async/waiting.js';
import type { FailureOptions } from './handler-options.js';
import type { Failure, ResultPolicy } from './handler.js';

const POLICY_TIMEOUT_MS = 30_000;

/** How consumers and event handlers end: by the outcome that they return, or by their failure options. */
export function workResultPolicy(options: FailureOptions & { orderBy?: unknown }): ResultPolicy {
  const { onError = 'republish', onTimeout = 'republish', onMalformed = 'poison' } = options;
  const retried = options.orderBy ? Outcome.retry() : Outcome.republish();

  return {
    succeeded: (value) => (value instanceof Outcome ? value : Outcome.ack()),

    failed(failure, { consumerChannel }, ctx: MessageContext) {
      const { kind, error } = failure;
      if (kind === 'error' || kind === 'timeout') {
        const [option, policy] = kind === 'error' ? ['onError', onError] : ['onTimeout', onTimeout];
        if (typeof policy === 'string') return { ...failure, outcome: Outcome[policy]() };
        return consult(option, () => policy(error, ctx), failure, retried, consumerChannel.gone);
      }
      if (kind !== 'malformed' && kind !== 'invalid') return failure;
      if (typeof onMalformed === 'string') return { ...failure, outcome: Outcome[onMalformed]() };
      const ask = (): unknown => onMalformed(ctx.raw, error as Error, ctx);
      return consult('onMalformed', ask, failure, Outcome.poison(), consumerChannel.gone);
    },
  };
}

/** A policy that fails must not cost the message, so the default applies. */
async function consult(
  option: string,
  ask: () => unknown,
  failure: Failure,
  fallback: Outcome,
  gone: AbortSignal,
): Promise<Failure> {
  let unwatch: (() => void) | undefined;
  try {
    // Once the channel is gone no answer counts, and the wait must not keep a closed app alive.
    const answer = new Promise((resolve, reject) => {
      unwatch = onAbort(gone, () => resolve(undefined));
      Promise.resolve(ask()).then(resolve, reject);
    });
    const outcome = await within(answer, POLICY_TIMEOUT_MS, () => undefined);
    if (outcome instanceof Outcome) return { ...failure, outcome };
    throw new Error('it gave no Outcome');
  } catch (cause) {
    const error = new Error(`${errorText(failure.error)} (and ${option} failed: ${errorText(cause)})`);
    return { ...failure, error, outcome: fallback };
  } finally {
    unwatch?.();
  }
}
