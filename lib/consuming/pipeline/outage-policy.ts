import { cutToBytes, errorText } from '../../logging/text.js';
import { RpcError } from '../../message/errors.js';
import { Header } from '../../message/header-names.js';
import { isAck, Outcome } from '../../message/outcome.js';
import { countIn, type Delivery } from '../channel/delivery.js';
import { asksForRetry, type Handler, type Result } from '../handlers/handler.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import { MAX_POISON_ERROR_BYTES } from '../settlement/copy.js';
import type { Decision } from '../settlement/decision.js';
import type { CircuitBreaker, FailureEffect } from './circuit-breaker.js';
import type { ConsumingDeps } from './consuming-deps.js';
import type { Throttle } from './throttle.js';

/** Half of RabbitMQ's default consumer timeout. Deliveries that keep their place go back to the queue this often. */
export const MAX_HOLD_MS = 900_000;

/** Tells the circuit breaker how attempts end, and keeps an outage from spending the attempts of messages. */
export class OutagePolicy {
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

  /** Records one attempt. For each delivery it gives the decision that replaces the retry policy's, if any. */
  record(
    handler: Handler,
    deliveries: readonly Delivery[],
    results: readonly Result[],
  ): (Decision | undefined)[] {
    const { breaker } = this;
    if (results.some(isAck)) {
      if (breaker.succeeded()) this.closed();
      return [];
    }
    const failures = results.map((result) => (breaker.counts(result) ? result : undefined));
    const failure = failures.find(Boolean);
    if (!failure) return [];
    const effect = breaker.failed(orderedLimit(handler, deliveries[0]!));
    if (effect === 'opened') this.opened(failure.error);
    if (effect === 'counted' || handler.kind === 'rpc') return [];
    const mayHold = this.throttle.attachedForMs + breaker.cooldownMs <= MAX_HOLD_MS;
    if (effect === 'opened' || (effect === 'probe' && !(this.keepsPlace(handler) && mayHold)))
      this.throttle.reattach();
    return deliveries.map((delivery, at) =>
      asksForRetry(failures[at]?.outcome) ? this.spare(delivery, handler, effect) : undefined,
    );
  }

  /** A copy would lose the message's place, or the queue takes no copies. */
  private keepsPlace({ settings }: Handler): boolean {
    return settings.orderBy !== undefined || this.plan.queueKind !== 'work';
  }

  private spare(delivery: Delivery, handler: Handler, effect: FailureEffect): Decision | undefined {
    const { attemptsUsed, consumerChannel } = delivery;
    if (!delivery.isHeld) return undefined;
    if (effect === 'opened' && attemptsUsed + 1 < handler.settings.retry.maxAttempts) return undefined;
    if (effect === 'probe') {
      const probes = probesOf(delivery);
      if (probes >= this.breaker.settings.maxProbes) return undefined;
      delivery.retryInPlace(attemptsUsed, { [Header.probeCount]: probes + 1 });
      // At the back of the queue, it lets the next probe take another message.
      if (!this.keepsPlace(handler)) return { kind: 'republish', delayMs: 0, attemptsUsed };
    }
    if (consumerChannel.isEnding) return { kind: 'requeue' };
    return { kind: 'retry', delayMs: this.breaker.cooldownMs, attemptsUsed };
  }

  private opened(cause: unknown): void {
    const { names, handlers } = this.plan;
    const error = cutToBytes(errorText(cause), MAX_POISON_ERROR_BYTES);
    const meanwhile = handlers[0]?.kind === 'rpc' ? 'calls get UNAVAILABLE' : 'messages stay in the queue';
    this.deps.log.error(
      `The circuit breaker of ${names.join(', ')} on queue "${this.queue}" is open: ${error}. ` +
        `Next: ${meanwhile}, and one is tried every ${this.breaker.settings.cooldownMs} ms.`,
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
