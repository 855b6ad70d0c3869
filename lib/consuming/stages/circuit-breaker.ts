import { Header } from '../../messages/message.js';
import { isAck, Outcome } from '../../messages/outcome.js';
import { errorText, RpcError } from '../../primitives/errors.js';
import { callable, duration, fields, flagOr, integer } from '../../primitives/option-parser.js';
import { type Delivery, identityOf } from '../channel/delivery.js';
import { notAsync } from '../handlers/handler-options.js';
import {
  asksForRetry,
  type Handler,
  type QueueDraft,
  type Result,
  whyNotWithoutConsumer,
} from '../handlers/handler.js';
import type { OptionRules } from '../handlers/stage-options.js';
import type {
  ConsumerControl,
  ConsumerStatus,
  Demand,
  ScheduledTask,
  Stage,
  StageHost,
} from '../pipeline/stage.js';
import { MAX_POISON_ERROR_BYTES } from '../settlement/copy.js';
import { type Decision, firstFailureAt } from '../settlement/decision.js';
import {
  BreakerState,
  type CircuitBreakerOptions,
  type CircuitBreakerSettings,
  type FailureEffect,
  ProbeSearch,
} from './breaker-state.js';
import { isWorn, MAX_OUTAGE_HOLD_MS } from './hold-limit.js';
import { isOrdered } from './ordering.js';

declare module '../handlers/stage-options.js' {
  interface StageOptions {
    /**
     * Leaves messages in the queue while attempts keep failing, and tries one after each cooldown. `true` takes the
     * defaults. An RPC handler answers with the remote code `UNAVAILABLE` meanwhile. A run of bad messages looks like
     * an outage, so a round of probes may try up to 32 messages. With `orderBy`, the breaker also opens before a
     * message's last attempt. An outcome that the handler chose, and an `RpcError`, are no failures. A probe keeps its
     * place in the order of `orderBy`.
     */
    circuitBreaker?: boolean | CircuitBreakerOptions;
  }
  interface StageRules {
    circuitBreaker: typeof CircuitBreaker.options;
  }
}

type Option = boolean | CircuitBreakerOptions;

const DEFAULTS = { failures: 20, cooldownMs: 30_000, maxProbes: 100 } as const;

/** Stops a queue's attempts while they keep failing, probes for the outage's end, and spares its messages' attempts. */
export class CircuitBreaker implements Stage {
  static readonly options = {
    circuitBreaker: {
      parse: flagOr(
        fields<CircuitBreakerOptions>({
          failures: integer(1),
          cooldownMs: duration(1),
          maxProbes: integer(0),
          when: notAsync(callable()),
        }),
      ),
      per: 'queue',
      takenBy: ['defaults', 'consumer', 'event', 'rpc', 'saga', 'stream'],
      // Configuration cannot state `when`, so it changes only the fields that it names.
      merge: (own: Option, override: Option): Option =>
        typeof own === 'object' && override ? { ...own, ...(override !== true && override) } : override,
      normalize: settingsOf,
    },
  } as const satisfies OptionRules;

  static plan({ options, handlers, spec, problem }: QueueDraft): undefined {
    if (!options.circuitBreaker) return;
    if (!handlers.some(answersCalls)) problem(whyNotWithoutConsumer('circuitBreaker', spec));
    else if (!handlers.every(answersCalls))
      problem(
        'an open circuitBreaker leaves messages in the queue but answers calls, so queue ' +
          `"${spec.name}" cannot have both kinds of handler; give the RPC handlers their own queue`,
      );
  }

  static for(host: StageHost): Stage | undefined {
    const settings = settingsOf(host.plan.options.circuitBreaker);
    return settings && host.consumer && new CircuitBreaker(settings, host, host.consumer);
  }

  private readonly breaker: BreakerState;
  /** An RPC handler answers calls while its breaker is open, so only other breakers hold messages back. */
  private readonly answersCalls: boolean;
  /**
   * Whether the consumer keeps its whole prefetch from one probe to the next, and the probes take turns within it. A
   * quorum queue keeps requeued messages in the order of their return, so a consumer that takes only some of them and
   * returns those again reorders them. And a message with a priority, once sent to the back, would take every probe.
   */
  private holdsWhileOpen: boolean;
  private search = new ProbeSearch();
  private hasSucceeded: boolean = false;
  /** The first message that failed since the last success, and whether any other has. */
  private firstFailed: string | undefined;
  private haveSeveralFailed: boolean = false;

  private constructor(
    settings: CircuitBreakerSettings,
    private readonly host: StageHost,
    private readonly consumer: ConsumerControl,
  ) {
    const { plan, deps } = host;
    this.breaker = new BreakerState(settings, () => deps.clock.delays().elapsed());
    this.answersCalls = plan.handlers.some(answersCalls);
    this.holdsWhileOpen = plan.handlers.some(isOrdered);
  }

  /** While the breaker admits no attempt, an RPC handler answers without running. */
  hold({ handler, deliveries }: ScheduledTask): Promise<unknown> | undefined {
    const { breaker } = this;
    if (!this.answersCalls || breaker.waitMs === 0) return undefined;
    const request = deliveries[0]!;
    const text = 'The handler is unavailable, because its circuit breaker is open';
    // With nobody to tell, the request waits in the broker.
    const result: Result = request.message.properties.replyTo
      ? { kind: 'error', error: new RpcError('UNAVAILABLE', text), isLogged: true }
      : Outcome.republish({ counted: false, delayMs: breaker.settings.cooldownMs });
    return this.host.refuse(request, result, handler);
  }

  waitMs(): number {
    return this.answersCalls ? 0 : this.breaker.waitMs;
  }

  started(attempt: object): void {
    this.breaker.attemptStarted(attempt);
  }

  interrupted(attempt: object): void {
    this.breaker.attemptEnded(attempt);
  }

  overrule(
    handler: Handler,
    deliveries: readonly Delivery[],
    results: readonly Result[],
    attempt: object | undefined,
  ): (Decision | undefined)[] | undefined {
    const { breaker } = this;
    // A failure in middleware comes before any attempt, and stands for a probe when one is due.
    const isProbe = attempt ? breaker.attemptEnded(attempt) : breaker.waitMs === 0;
    if (results.some(isAck)) {
      this.hasSucceeded = true;
      this.firstFailed = undefined;
      this.haveSeveralFailed = false;
      if (breaker.succeeded(isProbe)) this.closed();
      return undefined;
    }
    const failures = results.map((result) => (breaker.counts(result) ? result : undefined));
    const failure = failures.find(Boolean);
    if (!failure) return undefined;
    const first = deliveries[0]!;
    const effect = breaker.failed(isProbe, orderedLimit(handler, first));
    if (effect === 'opened') this.opened(failure.error);
    if (this.answersCalls) return undefined;
    const identity = identityOf(first);
    this.haveSeveralFailed ||= (this.firstFailed ??= identity) !== identity;
    if (effect === 'counted') return undefined;
    if (effect !== 'late') this.planNextProbe(handler, first, effect);
    return deliveries.map((delivery, at) =>
      asksForRetry(failures[at]?.outcome) ? this.spare(delivery, handler, effect) : undefined,
    );
  }

  demand(): Demand | undefined {
    const { isOpen, cooldownMs } = this.breaker;
    if (this.answersCalls || !isOpen) return undefined;
    return { restMs: cooldownMs, prefetch: this.holdsWhileOpen ? undefined : 1 };
  }

  status(): Partial<ConsumerStatus> {
    return { circuit: this.breaker.isOpen ? 'open' : 'closed' };
  }

  /** Says when the next probe may start, and whether the consumer first gives back what it holds. */
  private planNextProbe(handler: Handler, failed: Delivery, effect: 'opened' | 'probe'): void {
    const { breaker, consumer } = this;
    const mayHold = consumer.attachedForMs + breaker.settings.cooldownMs <= MAX_OUTAGE_HOLD_MS;
    const needsMore = !this.holdsWhileOpen && hasPriority(failed);
    if (needsMore) this.holdsWhileOpen = true;
    // While only one message has failed, nothing speaks against the other keys. That message itself still waits.
    const isAlone = isOrdered(handler) && !this.haveSeveralFailed;
    const goesOn =
      effect === 'opened' ? isAlone : mayHold && (isAlone || this.search.goesOn(failed.probes === 0));
    if (goesOn) breaker.skipCooldown();
    const holds = goesOn || this.holdsWhileOpen || this.host.plan.queueKind !== 'work';
    const letsGo = effect === 'opened' && !failed.consumerChannel.held().some(isWorn);
    if (letsGo || needsMore || !(holds && mayHold)) consumer.reattach();
  }

  private spare(delivery: Delivery, handler: Handler, effect: FailureEffect): Decision | undefined {
    const { attemptsUsed, probes, consumerChannel } = delivery;
    const { settings, cooldownMs } = this.breaker;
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
    const now = this.host.deps.clock.delays().now();
    const firstAt = firstFailureAt(delivery, now);
    delivery.failures = { ...delivery.failures, firstAt };
    return now - firstAt >= retry.forMs;
  }

  /** A copy would lose the message's place or come straight back, or the queue takes no copies. */
  private keepsPlace(delivery: Delivery, handler: Handler): boolean {
    return isOrdered(handler) || this.host.plan.queueKind !== 'work' || hasPriority(delivery);
  }

  private opened(cause: unknown): void {
    const { plan, deps, queue } = this.host;
    this.search = new ProbeSearch();
    const error = deps.log.redactor.excerpt(errorText(cause), MAX_POISON_ERROR_BYTES);
    const meanwhile = this.answersCalls ? 'calls get UNAVAILABLE' : 'messages stay in the queue';
    deps.log.error(
      `The circuit breaker of ${this.host.subject} is open: ${error}. ` +
        `Next: ${meanwhile}, and the handler is probed every ${this.breaker.settings.cooldownMs} ms.`,
    );
    deps.notify({ type: 'circuit-opened', queue, handlers: plan.names, error });
  }

  private closed(): void {
    const { plan, deps, queue } = this.host;
    deps.log.info(`The circuit breaker of ${this.host.subject} is closed again`);
    deps.notify({ type: 'circuit-closed', queue, handlers: plan.names });
    this.consumer.adjust();
  }
}

function settingsOf(option: Option | undefined): CircuitBreakerSettings | undefined {
  return option ? { ...DEFAULTS, ...(option !== true && option) } : undefined;
}

function answersCalls({ kind }: Handler): boolean {
  return kind === 'rpc';
}

function hasPriority({ message }: Delivery): boolean {
  return (message.properties.priority ?? 0) > 0;
}

/**
 * An ordered message is retried in place, so it could use up its attempts before enough others have failed. The breaker
 * therefore opens before its last one, unless another message has succeeded since its previous attempt.
 */
function orderedLimit({ settings }: Handler, { attemptsUsed }: Delivery): number | undefined {
  const hasOneLeft = settings.orderBy && attemptsUsed + 2 >= settings.retry.maxAttempts;
  return hasOneLeft ? Math.min(attemptsUsed + 1, 2) : undefined;
}
