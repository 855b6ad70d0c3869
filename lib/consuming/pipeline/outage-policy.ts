import { Header } from '../../messages/header-names.js';
import { isAck, Outcome } from '../../messages/outcome.js';
import { RpcError } from '../../primitives/errors.js';
import { errorText } from '../../primitives/logging/text.js';
import { type Delivery, identityOf } from '../channel/delivery.js';
import { countIn } from '../channel/message-history.js';
import { asksForRetry, type Handler, type Result } from '../handlers/handler.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import { MAX_POISON_ERROR_BYTES } from '../settlement/copy.js';
import type { Decision } from '../settlement/decision.js';
import type { CircuitBreaker, FailureEffect } from './circuit-breaker.js';
import type { ConsumingDeps } from './consuming-deps.js';
import { ProbeSearch } from './probe-search.js';
import type { Throttle } from './throttle.js';

/** Half of RabbitMQ's default consumer timeout. Deliveries that keep their place go back to the queue this often. */
export const MAX_HOLD_MS = 900_000;

const WORN_DELIVERY_COUNT = 3;

/**
 * A quorum queue counts each return of a message, and a high count costs the message its place or makes it the suspect
 * of a crash. So an outage that comes and goes, or that one standby after another meets, does not send such a one back.
 */
export function isWorn({ deliveryCount }: Delivery): boolean {
  return deliveryCount >= WORN_DELIVERY_COUNT;
}

/** Tells the circuit breaker how attempts end, and keeps an outage from spending the attempts of messages. */
export class OutagePolicy {
  private search = new ProbeSearch();
  private hasSucceeded: boolean = false;
  /** The first message that failed since the last success, and whether any other has. */
  private firstFailed: string | undefined;
  private haveSeveralFailed: boolean = false;

  constructor(
    private readonly breaker: CircuitBreaker,
    private readonly throttle: Throttle,
    private readonly plan: QueuePlan,
    private readonly deps: ConsumingDeps,
  ) {}

  /** What an RPC handler does with a request instead of running, while the breaker admits no attempt. */
  resultWhileOpen(handler: Handler, { message }: Delivery): Result | undefined {
    const { breaker } = this;
    if (handler.kind !== 'rpc' || breaker.waitMs === 0) return undefined;
    // With nobody to tell, the request waits in the broker.
    if (!message.properties.replyTo)
      return Outcome.republish({ counted: false, delayMs: breaker.settings.cooldownMs });
    const error = new RpcError(
      'UNAVAILABLE',
      'The handler is unavailable, because its circuit breaker is open',
    );
    return { kind: 'error', error, isLogged: true };
  }

  /**
   * Records one attempt. For each delivery it gives the decision that replaces the retry policy's, if any. A failure
   * in middleware comes before any attempt, and stands for a probe when one is due.
   */
  record(
    handler: Handler,
    deliveries: readonly Delivery[],
    results: readonly Result[],
    isProbe: boolean = this.breaker.waitMs === 0,
  ): (Decision | undefined)[] {
    const { breaker } = this;
    if (results.some(isAck)) {
      this.hasSucceeded = true;
      this.firstFailed = undefined;
      this.haveSeveralFailed = false;
      if (breaker.succeeded(isProbe)) this.closed();
      return [];
    }
    const failures = results.map((result) => (breaker.counts(result) ? result : undefined));
    const failure = failures.find(Boolean);
    if (!failure) return [];
    const first = deliveries[0]!;
    const effect = breaker.failed(isProbe, orderedLimit(handler, first));
    if (effect === 'opened') this.opened(failure.error);
    if (handler.kind === 'rpc') return [];
    const identity = identityOf(first);
    this.haveSeveralFailed ||= (this.firstFailed ??= identity) !== identity;
    if (effect === 'counted') return [];
    if (effect !== 'late') this.planNextProbe(handler, first, effect);
    return deliveries.map((delivery, at) =>
      asksForRetry(failures[at]?.outcome) ? this.spare(delivery, handler, effect) : undefined,
    );
  }

  /** Says when the next probe may start, and whether the consumer first gives back what it holds. */
  private planNextProbe(handler: Handler, failed: Delivery, effect: 'opened' | 'probe'): void {
    const { breaker, throttle } = this;
    const mayHold = throttle.attachedForMs + breaker.settings.cooldownMs <= MAX_HOLD_MS;
    const needsMore = !throttle.holdsWhileOpen && hasPriority(failed);
    if (needsMore) throttle.holdsWhileOpen = true;
    // While only one message has failed, nothing speaks against the other keys. That message itself still waits.
    const isAlone = handler.settings.orderBy !== undefined && !this.haveSeveralFailed;
    const goesOn =
      effect === 'opened' ? isAlone : mayHold && (isAlone || this.search.goesOn(probesOf(failed) === 0));
    if (goesOn) breaker.skipCooldown();
    const holds = goesOn || throttle.holdsWhileOpen || this.plan.queueKind !== 'work';
    const letsGo = effect === 'opened' && !failed.consumerChannel.held().some(isWorn);
    if (letsGo || needsMore || !(holds && mayHold)) throttle.reattach();
  }

  private spare(delivery: Delivery, handler: Handler, effect: FailureEffect): Decision | undefined {
    const { attemptsUsed, consumerChannel } = delivery;
    const { settings, cooldownMs } = this.breaker;
    const probes = probesOf(delivery);
    if (!delivery.isHeld || this.isOutOfTime(delivery, handler)) return undefined;
    // A message that opens the breaker again, after others have succeeded, is itself the cause.
    const isCause = probes > 0 && this.hasSucceeded;
    if (effect === 'opened' && (isCause || attemptsUsed + 1 < handler.settings.retry.maxAttempts))
      return undefined;
    if (effect === 'probe' && probes >= settings.maxProbes) return undefined;
    if (effect !== 'late') delivery.retryInPlace(attemptsUsed, { [Header.probeCount]: probes + 1 });
    // At the back of the queue, it lets the next probe take another message.
    if (effect === 'probe' && !this.keepsPlace(delivery, handler))
      return { kind: 'republish', delayMs: 0, attemptsUsed };
    if (consumerChannel.isEnding) return { kind: 'requeue' };
    return { kind: 'retry', delayMs: cooldownMs || settings.cooldownMs, attemptsUsed };
  }

  /** A failure that spends no attempt still counts toward `retry.forMs`, so this notes the time of a first one. */
  private isOutOfTime(delivery: Delivery, { settings: { retry } }: Handler): boolean {
    if (retry.forMs === undefined) return false;
    const now = this.deps.clock.delays().now();
    const firstAt = Math.min(delivery.failures?.firstAt ?? now, now);
    delivery.noteFailures({ ...delivery.failures, firstAt });
    return now - firstAt >= retry.forMs;
  }

  /** A copy would lose the message's place or come straight back, or the queue takes no copies. */
  private keepsPlace(delivery: Delivery, { settings }: Handler): boolean {
    return settings.orderBy !== undefined || this.plan.queueKind !== 'work' || hasPriority(delivery);
  }

  private opened(cause: unknown): void {
    const { names, handlers } = this.plan;
    this.search = new ProbeSearch();
    const error = this.deps.log.redactor.excerpt(errorText(cause), MAX_POISON_ERROR_BYTES);
    const meanwhile = handlers[0]?.kind === 'rpc' ? 'calls get UNAVAILABLE' : 'messages stay in the queue';
    this.deps.log.error(
      `The circuit breaker of ${names.join(', ')} on queue "${this.queue}" is open: ${error}. ` +
        `Next: ${meanwhile}, and the handler is probed every ${this.breaker.settings.cooldownMs} ms.`,
    );
    this.deps.notify({ type: 'circuit-opened', queue: this.queue, handlers: names, error });
  }

  private closed(): void {
    const { names } = this.plan;
    this.deps.log.info(`The circuit breaker of ${names.join(', ')} on queue "${this.queue}" is closed again`);
    this.deps.notify({ type: 'circuit-closed', queue: this.queue, handlers: names });
    this.throttle.adjust();
  }

  private get queue(): string {
    return this.deps.topology.presentName(this.plan.queue);
  }
}

function hasPriority({ message }: Delivery): boolean {
  return (message.properties.priority ?? 0) > 0;
}

/** How many probes this message has failed. */
export function probesOf({ addedHeaders, message }: Delivery): number {
  return countIn(addedHeaders?.[Header.probeCount] ?? message.properties.headers?.[Header.probeCount]);
}

/**
 * An ordered message is retried in place, so it could use up its attempts before enough others have failed. The breaker
 * therefore opens before its last one, unless another message has succeeded since its previous attempt.
 */
function orderedLimit({ settings }: Handler, { attemptsUsed }: Delivery): number | undefined {
  const hasOneLeft = settings.orderBy && attemptsUsed + 2 >= settings.retry.maxAttempts;
  return hasOneLeft ? Math.min(attemptsUsed + 1, 2) : undefined;
}
