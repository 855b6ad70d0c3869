import type { Timer } from '../../primitives/clock.js';
import { ignore, onAbort } from '../../primitives/waiting.js';
import { Fifo } from '../../primitives/fifo.js';
import { LONG_WAIT_MS } from '../handlers/outage-options.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import { CircuitBreaker } from './circuit-breaker.js';
import type { ConsumingDeps } from './consuming-deps.js';
import { RateWindow } from './rate-window.js';

/** A task that waits for its turn. */
export interface Waiter {
  /** Its turn has come, or its channel is ending. */
  resume(): void;
}

/** Prefetch is kept so low that a rate limit holds no delivery for longer, far from the broker's consumer timeout. */
const MAX_QUEUED_MS = 300_000;

/**
 * Decides when the attempts of one queue may start, by its rate limit and its circuit breaker. A short wait is spent
 * in line here. For a long one, the subscription lets go of its deliveries, and asks when and how to attach again.
 */
export class Throttle {
  readonly breaker: CircuitBreaker | undefined;
  /** Set by the subscription: it must requeue what it holds, and attach again as `restMs` and `attaching` say. */
  reattach: () => void = ignore;
  /**
   * Whether the consumer keeps its whole prefetch from one probe to the next, and the probes take turns within it. A
   * quorum queue keeps requeued messages in the order of their return, so a consumer that takes only some of them and
   * returns those again reorders them. And a message with a priority, once sent to the back, would take every probe.
   */
  holdsWhileOpen: boolean;
  private readonly window: RateWindow | undefined;
  private readonly line = new Fifo<{ readonly waiter: Waiter; readonly unwatch: () => void }>();
  /** An RPC handler answers calls while its breaker is open, so only other breakers hold messages back. */
  private readonly blocker: CircuitBreaker | undefined;
  private attached = { at: 0, prefetch: 0 };
  /** The waiter that has just left the line, and may pass those that are still in it. */
  private turn: Waiter | undefined;
  private timer: Timer | undefined;

  constructor(
    private readonly plan: QueuePlan,
    private readonly deps: ConsumingDeps,
  ) {
    const { rateLimit, circuitBreaker } = plan.options;
    this.holdsWhileOpen = plan.handlers.some(({ settings }) => settings.orderBy);
    this.window = rateLimit && new RateWindow(rateLimit, this.now);
    this.breaker = circuitBreaker && new CircuitBreaker(circuitBreaker, this.now);
    this.blocker = plan.handlers.some(({ kind }) => kind === 'rpc') ? undefined : this.breaker;
  }

  /** How long the queue should have no consumer from now on. */
  get restMs(): number {
    const limitMs = this.window?.waitMs ?? 0;
    return Math.max(this.blocker?.cooldownMs ?? 0, limitMs > LONG_WAIT_MS ? limitMs : 0);
  }

  get attachedForMs(): number {
    return this.now() - this.attached.at;
  }

  /** A consumer is about to attach. Gives its prefetch. */
  attaching(): number {
    this.attached = { at: this.now(), prefetch: this.prefetch };
    return this.attached.prefetch;
  }

  admits(waiter: Waiter): boolean {
    return (this.line.size === 0 || this.turn === waiter) && this.waitMs === 0;
  }

  enqueue(waiter: Waiter, ending: AbortSignal): void {
    const giveUp = (): void => {
      place.cancel();
      if (this.line.size === 0) this.stopTimer();
      queueMicrotask(() => waiter.resume());
    };
    const place = this.line.push({ waiter, unwatch: ending.aborted ? ignore : onAbort(ending, giveUp) });
    if (ending.aborted) giveUp();
    else if (!this.timer) this.advance();
  }

  /** Starts an attempt that was admitted. */
  start(attempt: { start(): void }): void {
    const { window } = this;
    this.breaker?.attemptStarted(attempt);
    if (!window) return attempt.start();
    window.count(() => attempt.start());
    if (this.followsRoom || window.waitMs > LONG_WAIT_MS) this.adjust();
  }

  /** Attaches again if the consumer should rest, or its prefetch is far from what may start. */
  adjust(): void {
    const [wanted, present] = [this.prefetch, this.attached.prefetch];
    const hasGrown = wanted > present && (wanted >= 2 * present || wanted === this.plan.prefetch);
    if (hasGrown || this.restMs > 0 || (wanted < present && this.window?.room === 0)) this.reattach();
  }

  /** Gives whether the attempt was a probe of the breaker. */
  attemptEnded(attempt: object): boolean {
    if (this.line.size > 0) queueMicrotask(() => this.advance());
    return this.breaker?.attemptEnded(attempt) ?? false;
  }

  private readonly now = (): number => this.deps.clock.delays().elapsed();

  private get waitMs(): number {
    return Math.max(this.blocker?.waitMs ?? 0, this.window?.waitMs ?? 0);
  }

  private get prefetch(): number {
    const { window, plan } = this;
    if (this.blocker?.isOpen && !this.holdsWhileOpen) return 1;
    if (!window) return plan.prefetch;
    const { max, perMs } = window.options;
    const starts = this.followsRoom ? window.room : Math.floor((max * MAX_QUEUED_MS) / perMs);
    return Math.min(plan.prefetch, Math.max(starts, 1) * Math.max(plan.batchSize, 1));
  }

  /** Under a slow limit the prefetch follows the room in the window, so that no delivery is fetched only to wait. */
  private get followsRoom(): boolean {
    return (this.window?.options.perMs ?? 0) > LONG_WAIT_MS && !this.plan.keepsOrder;
  }

  private advance(): void {
    if (this.turn) return;
    this.stopTimer();
    for (let next = this.line.first; next; next = this.line.first) {
      const { waitMs } = this;
      if (waitMs === Infinity) return;
      if (waitMs > 0) {
        const queue = this.deps.topology.presentName(this.plan.queue);
        this.timer = this.deps.clock.delays(queue).after(waitMs, () => this.advance());
        return;
      }
      this.line.shift();
      next.unwatch();
      this.turn = next.waiter;
      next.waiter.resume();
      this.turn = undefined;
    }
  }

  private stopTimer(): void {
    this.timer?.cancel();
    this.timer = undefined;
  }
}
