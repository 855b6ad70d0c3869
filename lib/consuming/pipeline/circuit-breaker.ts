import { RpcError } from '../../message/errors.js';
import { Outcome } from '../../message/outcome.js';
import type { Failure, Result } from '../handlers/handler.js';
import { type CircuitBreakerSettings, matchesError } from '../handlers/outage-options.js';

/** What a failure meant: it was only counted, it opened the breaker, it came during a cooldown, or it was a probe's. */
export type FailureEffect = 'counted' | 'opened' | 'late' | 'probe';

/** The state of one queue's circuit breaker. It keeps no timer: its owner asks how long to wait. */
export class CircuitBreaker {
  private failuresInARow: number = 0;
  /** Set while it is open. From this time on, one attempt at a time may try the dependency. */
  private probeAt: number | undefined;
  private isProbing: boolean = false;

  constructor(
    readonly settings: CircuitBreakerSettings,
    private readonly now: () => number,
  ) {}

  get isOpen(): boolean {
    return this.probeAt !== undefined;
  }

  /** What is left of the cooldown. */
  get cooldownMs(): number {
    return this.probeAt === undefined ? 0 : Math.max(Math.ceil(this.probeAt - this.now()), 0);
  }

  /** How long until an attempt may start. While a probe runs, that is unknown. */
  get waitMs(): number {
    return this.isProbing ? Infinity : this.cooldownMs;
  }

  /** Whether a result says that the dependency is down. */
  counts(result: Result): result is Failure {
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
    this.failuresInARow = 0;
    this.probeAt = undefined;
    this.isProbing = false;
    return wasOpen;
  }

  /** `limit` is the number of failures in a row that opens the breaker, if fewer than usual should. */
  failed(limit: number = Infinity): FailureEffect {
    const { isOpen: wasOpen, settings } = this;
    if (this.cooldownMs > 0) return 'late';
    if (!wasOpen && ++this.failuresInARow < Math.min(limit, settings.failures)) return 'counted';
    this.probeAt = this.now() + settings.cooldownMs;
    return wasOpen ? 'probe' : 'opened';
  }
}
