import { Outcome } from '../../messages/outcome.js';
import { RpcError } from '../../primitives/errors.js';
import { matchesError } from '../handlers/failure-options.js';
import type { Failure, Result } from '../handlers/handler.js';

export interface CircuitBreakerOptions {
  /** How many attempts must fail in a row to open it. Default 20. */
  failures?: number;
  /** How long it stays open before it probes. Default 30 000. */
  cooldownMs?: number;
  /** How many probes one message may fail before they spend its attempts. Default 100. */
  maxProbes?: number;
  /** Says whether an error means that the dependency is down. Default: every error and timeout does. */
  when?: (error: any) => boolean;
}

export type CircuitBreakerSettings = Required<Omit<CircuitBreakerOptions, 'when'>> &
  Pick<CircuitBreakerOptions, 'when'>;

/** What a failure meant: it was only counted, it opened the breaker, its attempt began before that, or it was a probe's. */
export type FailureEffect = 'counted' | 'opened' | 'late' | 'probe';

/** The state of one queue's circuit breaker. It keeps no timer: its owner asks how long to wait. */
export class BreakerState {
  private failuresInARow: number = 0;
  /** Set while it is open. From this time on, one attempt at a time may try the dependency. */
  private probeAt: number | undefined;
  /** The attempt that is trying the dependency now. */
  private probe: object | undefined;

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
    return this.probe ? Infinity : this.cooldownMs;
  }

  /** Whether a result says that the dependency is down. */
  counts(result: Result): result is Failure {
    if (result instanceof Outcome || (result.kind !== 'error' && result.kind !== 'timeout')) return false;
    const { when } = this.settings;
    return !(result.error instanceof RpcError) && (!when || matchesError(when, result.error) !== false);
  }

  attemptStarted(attempt: object): void {
    if (this.isOpen) this.probe = attempt;
  }

  /** Gives whether that attempt was a probe. */
  attemptEnded(attempt: object): boolean {
    if (this.probe !== attempt) return false;
    this.probe = undefined;
    return true;
  }

  /** Lets the next probe start at once. */
  skipCooldown(): void {
    if (this.isOpen) this.probeAt = this.now();
  }

  /** Gives whether that closed the breaker. An attempt that began before the outage proves nothing, however late it ends. */
  succeeded(isProbe: boolean): boolean {
    const { isOpen: wasOpen } = this;
    if (wasOpen && !isProbe) return false;
    this.failuresInARow = 0;
    this.probeAt = undefined;
    return wasOpen;
  }

  /** `limit` is the number of failures in a row that opens the breaker, if fewer than usual should. */
  failed(isProbe: boolean, limit: number = Infinity): FailureEffect {
    const { isOpen: wasOpen, settings } = this;
    if (wasOpen && !isProbe) return 'late';
    if (!wasOpen && ++this.failuresInARow < Math.min(limit, settings.failures)) return 'counted';
    this.probeAt = this.now() + settings.cooldownMs;
    return wasOpen ? 'probe' : 'opened';
  }
}

const MAX_PROBES_IN_A_ROUND = 32;
/** A real outage fails every probe, so the search ends, and one probe in each cooldown remains. */
const MAX_EXTRA_PROBES = 500;

/**
 * A run of bad messages opens a breaker as an outage does, and only a good message tells the two apart. So each round
 * of probes may try twice as many messages as the last, as long as they are ones that no probe has tried.
 */
export class ProbeSearch {
  private roundSize: number = 1;
  private triedInRound: number = 0;
  private extraProbes: number = 0;

  /** A probe has failed. Gives whether the next one follows at once, instead of after a cooldown. */
  goesOn(wasFirstProbeOfMessage: boolean): boolean {
    const hasRoom = ++this.triedInRound < this.roundSize && this.extraProbes < MAX_EXTRA_PROBES;
    if (hasRoom && wasFirstProbeOfMessage) {
      this.extraProbes++;
      return true;
    }
    this.triedInRound = 0;
    this.roundSize = Math.min(2 * this.roundSize, MAX_PROBES_IN_A_ROUND);
    return false;
  }
}
