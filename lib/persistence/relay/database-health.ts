import { performance } from 'node:perf_hooks';
import type { Log } from '../../primitives/logging/log.js';
import { errorText } from '../../primitives/logging/text.js';
import type { TimedSql } from './timed-sql.js';

export interface DatabaseFailure {
  readonly error: string;
  /** It has lasted for longer than a lease. */
  readonly isLasting: boolean;
}

type Loop = 'lease' | 'round';

/** Whether the relay's two loops can use the database. It logs one line when that ends, and one when it is back. */
export class DatabaseHealth {
  private readonly failing = new Set<Loop>();
  private latest: { readonly since: number; readonly error: string } | undefined;

  constructor(
    private readonly sql: TimedSql,
    private readonly log: Log,
    private readonly leaseMs: number,
  ) {}

  get failure(): DatabaseFailure | undefined {
    const { latest, leaseMs, sql } = this;
    const now = performance.now();
    if (latest) return { error: latest.error, isLasting: now - latest.since > leaseMs };
    // A statement that outlasts the lease has met a silent server or an exhausted pool.
    const patienceMs = sql.stretch(leaseMs);
    const isSilent = now - (sql.waitingSince ?? now) > patienceMs;
    return isSilent ? { error: `no answer for over ${patienceMs} ms`, isLasting: true } : undefined;
  }

  /** Gives the result of `work`, or `undefined` when it has failed. */
  async attempt<T>(loop: Loop, work: () => Promise<T>): Promise<T | undefined> {
    const startedAt = performance.now();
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
