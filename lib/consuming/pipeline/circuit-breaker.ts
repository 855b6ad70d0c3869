import { RpcError } from '../../message/errors.js';
import { Outcome } from '../../message/outcome.js';
import type { Failure } from '../handlers/handler.js';
import { type CircuitBreakerSettings, matchesError } from '../handlers/outage-options.js';

type State =
  | { readonly name: 'closed'; readonly failuresInARow: number }
  /** From `probeAt` on, one attempt at a time may try the dependency. */
  | { readonly name: 'open'; readonly probeAt: number };

/** What a failure meant: it was only counted, it opened the breaker, it came during a cooldown, or it was a probe's. */
export type FailureEffect = 'counted' | 'opened' | 'late' | 'probe';

const HEALTHY: State = { name: 'closed', failuresInARow: 0 };

/** The state of one queue's circuit breaker. It keeps no timer: its owner asks how long to wait. */
export class CircuitBreaker {
  private state: State = HEALTHY;
  private isProbing: boolean = false;

  constructor(
    readonly settings: CircuitBreakerSettings,
    private readonly now: () => number,
  ) {}

  get isOpen(): boolean {
    return this.state.name === 'open';
  }

  /** What is left of the cooldown. */
  get cooldownMs(): number {
    return this.state.name === 'open' ? Math.max(Math.ceil(this.state.probeAt - this.now()), 0) : 0;
  }

  /** How long until an attempt may start. While a probe runs, that is unknown. */
  get waitMs(): number {
    return this.isProbing ? Infinity : this.cooldownMs;
  }

  /** Whether a result says that the dependency is down. */
  counts(result: Outcome | Failure): result is Failure {
    if (result instanceof Outcome || (result.kind !== 'error' && result.kind !== 'timeout')) return false;
    const { when } = this.settings;
    return !(result.error instanceof RpcError) && (!when || matchesError(when, result.error) !== false);
  }

  attemptStarted(): void {
    this.isProbing = this.isOpen;
  }

  attemptEnded(): void {
    this.isProbing = false;
  }

  /** Returns whether that closed the breaker. A success during a cooldown began before the outage, and proves nothing. */
  succeeded(): boolean {
    if (this.cooldownMs > 0) return false;
    const wasOpen = this.isOpen;
    this.state = HEALTHY;
    this.isProbing = false;
    return wasOpen;
  }

  /** `limit` is the number of failures in a row that opens the breaker, if fewer than usual should. */
  failed(limit: number = Infinity): FailureEffect {
    const { state, settings } = this;
    if (this.cooldownMs > 0) return 'late';
    if (state.name === 'closed' && state.failuresInARow + 1 < Math.min(limit, settings.failures)) {
      this.state = { name: 'closed', failuresInARow: state.failuresInARow + 1 };
      return 'counted';
    }
    this.state = { name: 'open', probeAt: this.now() + settings.cooldownMs };
    return state.name === 'closed' ? 'opened' : 'probe';
  }
}
