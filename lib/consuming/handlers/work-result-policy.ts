import type { MessageContext } from '../../message/message.js';
import { Outcome } from '../../message/outcome.js';
import { errorText } from '../../logging/text.js';
import { onAbort, within } from '../../async/waiting.js';
import type { FailureOptions } from './handler-options.js';
import { ACKED, type ResultPolicy, type Failure, type Verdict } from './handler.js';

const POLICY_TIMEOUT_MS = 30_000;

/** How consumers and event handlers end: by the outcome that they return, or by their failure options. */
export function workResultPolicy(options: FailureOptions & { orderBy?: unknown }): ResultPolicy {
  const { onError = 'republish', onTimeout = 'republish', onMalformed = 'poison' } = options;
  const retried = options.orderBy ? Outcome.retry() : Outcome.republish();

  return {
    succeeded: (value) => (value instanceof Outcome ? { outcome: value } : ACKED),

    failed(failure, { consumerChannel }, ctx: MessageContext) {
      const { kind, error } = failure;
      if (kind === 'error' || kind === 'timeout') {
        const [option, policy] = kind === 'error' ? ['onError', onError] : ['onTimeout', onTimeout];
        if (typeof policy === 'string') return { outcome: Outcome[policy](), failure };
        return consult(option, () => policy(error, ctx), failure, retried, consumerChannel.gone);
      }
      if (kind !== 'malformed' && kind !== 'invalid') return { outcome: Outcome.poison(), failure };
      if (typeof onMalformed === 'string') return { outcome: Outcome[onMalformed](), failure };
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
): Promise<Verdict> {
  let unwatch: (() => void) | undefined;
  try {
    // Once the channel is gone no answer counts, and the wait must not keep a closed app alive.
    const answer = new Promise((resolve, reject) => {
      unwatch = onAbort(gone, () => resolve(undefined));
      Promise.resolve(ask()).then(resolve, reject);
    });
    const outcome = await within(answer, POLICY_TIMEOUT_MS, () => undefined);
    if (outcome instanceof Outcome) return { outcome, failure };
    throw new Error('it gave no Outcome');
  } catch (cause) {
    const error = new Error(`${errorText(failure.error)} (and ${option} failed: ${errorText(cause)})`);
    return { outcome: fallback, failure: { ...failure, error } };
  } finally {
    unwatch?.();
  }
}
