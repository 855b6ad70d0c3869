import type { Pipeline } from '../pipeline/pipeline.js';
import type { ConsumerStatus } from './consumer-status.js';
import { isActive, isStandingBy, type SubscriptionState } from './subscription-state.js';

interface Circumstances {
  /** It attaches once the handlers of its last channel have ended. */
  readonly waitsForHandlers: boolean;
  readonly lastError: string | undefined;
}

/** Puts a subscription's state in the user's terms. */
export function statusOf(
  state: SubscriptionState,
  { plan, deps, throttle, settlement, dependencies, stalls }: Pipeline,
  { waitsForHandlers, lastError }: Circumstances,
): ConsumerStatus {
  const { connection, topology } = deps;
  const identity = { queue: topology.presentName(plan.queue), handlers: plan.names };
  const breaker = throttle?.breaker;
  const circuit = breaker && ({ circuit: breaker.isOpen ? 'open' : 'closed' } as const);
  const failing = settlement.judge.failingHandlers.list();
  const status = { ...identity, ...circuit, ...(failing.length > 0 && { failing }) };
  if (state.name === 'paused') return { ...status, state: 'paused' };
  const outage = dependencies?.outage;
  if (outage !== undefined && connection.raw)
    return { ...status, state: 'down', error: outage, ...(state.name === 'consuming' && { stalled: true }) };
  // A standby makes no attempts, so what it last knew of its breaker and its failures would never clear.
  if (isStandingBy(state) && connection.raw) return { ...identity, state: 'standby' };
  if (!isActive(state) && !waitsForHandlers)
    return { ...status, state: 'down', error: connection.unavailableReason ?? lastError ?? 'attaching' };
  const { cause } = stalls;
  return cause
    ? { ...status, state: 'down', error: cause, stalled: true }
    : { ...status, state: 'consuming' };
}
