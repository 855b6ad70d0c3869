import type { Attachment } from './attachment.js';

export type SubscriptionState =
  | { readonly name: 'paused' }
  /** Waits for the connection, or for `timer`. */
  | { readonly name: 'detached'; readonly timer?: NodeJS.Timeout }
  /** Has no consumer on purpose, until the rate limit or the circuit breaker allows an attempt. */
  | { readonly name: 'resting'; readonly cancelTimer: () => void }
  /** Has no consumer on purpose, until a dependency of its handlers is back. */
  | { readonly name: 'awaiting' }
  /** Another instance is active on this ordered queue. */
  | { readonly name: 'standby'; readonly endWait: () => void }
  /** `isPlanned`: the throttle asked for it, and nothing has failed. */
  | {
      readonly name: 'attaching';
      readonly attachment: Attachment;
      readonly done: Promise<void>;
      readonly isPlanned: boolean;
      readonly wasStandingBy: boolean;
    }
  | { readonly name: 'consuming'; readonly attachment: Attachment };

/** To the user, a consumer that only waits for its throttle is still consuming. */
export function isActive(state: SubscriptionState): boolean {
  return (
    state.name === 'consuming' || state.name === 'resting' || (state.name === 'attaching' && state.isPlanned)
  );
}

/** It still stands by while it tries for a role that seemed free. */
export function isStandingBy(state: SubscriptionState): boolean {
  return state.name === 'standby' || (state.name === 'attaching' && state.wasStandingBy);
}

/** Stops whatever would have ended this state. */
export function cancelWait(state: SubscriptionState): void {
  if (state.name === 'detached') clearTimeout(state.timer);
  if (state.name === 'resting') state.cancelTimer();
  if (state.name === 'standby') state.endWait();
}
