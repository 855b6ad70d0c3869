import type { Clock } from '../../primitives/clock.js';
import { errorText } from '../../primitives/errors.js';
import type { Log } from '../../primitives/logging/log.js';

type Loop = 'lease' | 'round';

/** Whether the relay's two loops can use the database. It logs one line when that ends, and one when it is back. */
export class DatabaseHealth {
  private readonly failing = new Set<Loop>();
  private latest: { readonly since: number; readonly error: string } | undefined;

  constructor(
    private readonly latency: StoreLatency,
    private readonly clock: Clock,
    private readonly log: Log,
    private readonly leaseMs: number,
  ) {}

  /** A failure is lasting when it has outlasted a lease. */
  get failure(): { readonly error: string; readonly isLasting: boolean } | undefined {
    const { latest, leaseMs, latency } = this;
    const now = this.clock.elapsed();
    if (latest) return { error: latest.error, isLasting: now - latest.since > leaseMs };
    // A statement that outlasts the lease has met a silent server or an exhausted pool.
    const patienceMs = latency.stretch(leaseMs);
    const isSilent = now - (latency.waitingSince ?? now) > patienceMs;
    return isSilent ? { error: `no answer for over ${patienceMs} ms`, isLasting: true } : undefined;
  }

  /** Gives the result of `work`, or `undefined` when it has failed. */
  async attempt<T>(loop: Loop, work: () => Promise<T>): Promise<T | undefined> {
    const startedAt = this.clock.elapsed();
    try {
      const result = await work();
      if (this.failing.delete(loop) && this.failing.size === 0) {
        this.latest = undefined;
        this.log.info("The outbox's relay can use its database again");
      }
      return result;
    } catch (cause) {
      const error = this.log.redactor.text(errorText(cause));
      if (!this.latest) this.log.error(`The outbox's relay cannot use its database: ${error}`);
      this.failing.add(loop);
      this.latest = { since: this.latest?.since ?? startedAt, error };
      return undefined;
    }
  }
}

/** A renewal is asked for when the last was answered, so a lease must outlast two answers. This doubles that. */
const ANSWERS_PER_LEASE = 4;
const HALF_LIFE_MS = 30_000;
/** A longer wait means that the process was frozen, since every statement has a deadline. */
const LONGEST_ANSWER_MS = 40_000;

/** Knows how long the relay's statements take. Each waits its turn for a connection of the app's pool. */
export class StoreLatency {
  private readonly unanswered = new Set<{ readonly askedAt: number }>();
  private slowest = { tookMs: 0, at: 0 };

  constructor(private readonly clock: Clock) {}

  /** When the oldest statement that has no answer yet was sent. */
  get waitingSince(): number | undefined {
    const [oldest] = this.unanswered;
    return oldest?.askedAt;
  }

  /** Gives `usualMs`, or as much more as the recent answers call for. */
  stretch(usualMs: number): number {
    return Math.max(usualMs, Math.ceil(ANSWERS_PER_LEASE * this.slowestMs));
  }

  /** Gives a view of a part of the store, whose calls are measured. */
  timed<Part extends Record<keyof Part, (...args: never[]) => Promise<unknown>>>(part: Part & object): Part {
    return new Proxy(part, {
      get:
        (_, method) =>
        (...args: never[]) =>
          this.measure(() => part[method as keyof Part](...args)),
    });
  }

  private async measure<T>(ask: () => Promise<T>): Promise<T> {
    const entry = { askedAt: this.clock.elapsed() };
    this.unanswered.add(entry);
    try {
      const answer = await ask();
      const at = this.clock.elapsed();
      const tookMs = Math.min(at - entry.askedAt, LONGEST_ANSWER_MS);
      if (tookMs > this.slowestMs) this.slowest = { tookMs, at };
      return answer;
    } finally {
      this.unanswered.delete(entry);
    }
  }

  private get slowestMs(): number {
    return this.slowest.tookMs * 0.5 ** ((this.clock.elapsed() - this.slowest.at) / HALF_LIFE_MS);
  }
}
