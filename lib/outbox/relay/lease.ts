import { randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import { performance } from 'node:perf_hooks';
import type { RelayQueries } from '../sql/relay-queries.js';

/** An instance on standby asks this often, so that it takes over within a second of the lease's end. */
const STANDBY_CHECK_MS = 500;

/** This instance's claim to be the one relay of its owner. It is a row that expires, so a frozen process loses it. */
export class Lease {
  private readonly holder = `${hostname()}:${process.pid}:${randomBytes(4).toString('hex')}`;
  private validUntil: number = 0;
  private checkAt: number = 0;

  constructor(
    private readonly queries: Pick<RelayQueries, 'lease' | 'release'>,
    private readonly leaseMs: number,
  ) {}

  get isHeld(): boolean {
    return performance.now() < this.validUntil;
  }

  get msUntilCheck(): number {
    return Math.max(this.checkAt - performance.now(), 0);
  }

  /** Takes or renews the lease, if it can. */
  async check(): Promise<void> {
    // Counted from before the statement, so that the lease ends here no later than in the database.
    const askedAt = performance.now();
    const isHeld = await this.queries.lease(this.holder, this.leaseMs);
    this.validUntil = isHeld ? askedAt + this.leaseMs : 0;
    this.checkAt = askedAt + Math.min(this.leaseMs / 3, isHeld ? Infinity : STANDBY_CHECK_MS);
  }

  /** Lets another instance take over at once. */
  async release(): Promise<void> {
    if (this.validUntil === 0) return;
    this.validUntil = this.checkAt = 0;
    await this.queries.release(this.holder);
  }
}
