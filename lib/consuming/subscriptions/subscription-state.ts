import { hasCode, RabbitError } from '../../primitives/errors.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import type { ConsumingDeps } from '../pipeline/consuming-deps.js';
import type { Pipeline } from '../pipeline/pipeline.js';
import type { Attachment } from './attachment.js';
import type { ConsumerStatus } from './consumer-status.js';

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

/** Tells the user what happens to one consumer: in notices, in the log, and in the error of a refused start. */
export class ConsumerReport {
  /** The last cause that was logged, until it consumes again. */
  lastError: string | undefined;
  private wasCancelled: boolean = false;

  constructor(
    private readonly plan: QueuePlan,
    private readonly deps: Pick<ConsumingDeps, 'connection' | 'topology' | 'notify' | 'log'>,
  ) {}

  tell(type: 'consumer-started' | 'consumer-cancelled' | 'consumer-stopped', error?: RabbitError): void {
    if (type !== 'consumer-stopped') this.wasCancelled = type === 'consumer-cancelled';
    this.deps.notify({ type, queue: this.queue, handlers: this.plan.names, ...(error && { error }) });
  }

  started(): void {
    if (this.lastError !== undefined)
      this.deps.log.info(`${this.plan.names.join(', ')} is consuming from "${this.queue}" again`);
    this.lastError = undefined;
    this.tell('consumer-started');
  }

  channelLost(error: RabbitError): void {
    // A quorum queue cancels its consumers before it is gone, so the next try can find it and then be refused.
    if (error.code === 'CONNECTION_LOST' || (error.code === 'NOT_FOUND' && this.wasCancelled)) return;
    this.deps.notify({ type: 'channel-error', role: 'consuming', queue: this.queue, error });
  }

  /** One line for each cause. The connection logs its own outages. */
  down(error: RabbitError): void {
    if (hasCode(error, 'CONNECTION_LOST', 'UNREACHABLE') || error.message === this.lastError) return;
    this.lastError = error.message;
    const next = this.deps.connection.recovery ? 'it keeps trying' : 'recovery is off';
    this.deps.log.error(
      `${this.plan.names.join(', ')} is not consuming from "${this.queue}", and ${next}: ${error.message}`,
    );
  }

  /** The consumer was taken off because a dependency is away. Whoever owns the dependency logs its outages. */
  awaits(outage: string): void {
    this.tell('consumer-stopped', new RabbitError('UNREACHABLE', outage));
  }

  refusal(cause: unknown): unknown {
    if (!(cause instanceof RabbitError) || cause.message.startsWith(this.plan.origin.owner)) return cause;
    const code =
      cause.code === 'ACCESS_REFUSED' || cause.code === 'CLOSED' ? cause.code : 'TOPOLOGY_CONFLICT';
    const who = this.plan.handlers.map(({ label }) => label).join(', ');
    return new RabbitError(code, `${who} cannot consume from queue "${this.queue}": ${cause.message}`, {
      cause,
    });
  }

  private get queue(): string {
    return this.deps.topology.presentName(this.plan.queue);
  }
}
