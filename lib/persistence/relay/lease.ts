import { randomBytes } from 'node:crypto';
import { hostname } from 'node:os';
import { performance } from 'node:perf_hooks';
import { Semaphore } from '../../primitives/concurrency.js';
import { type Adopter, LeaseQueries } from '../postgres/lease-queries.js';
import type { TimedSql } from './timed-sql.js';

/** An instance on standby asks this often, so that it takes over within a second of the lease's end. */
const STANDBY_CHECK_MS = 500;

interface LeaseDeps {
  readonly sql: TimedSql;
  readonly owner: string;
  readonly adopter: Adopter | undefined;
  readonly leaseMs: number;
  /** The lease has been taken after a time without it, in which another relay may have led. */
  gained(): void;
}

/** This instance's claim to be the one relay of an owner. It is a row that expires, so a frozen process loses it. */
export class Lease {
  private readonly queries: LeaseQueries;
  private readonly turns = new Semaphore(1);
  private validUntil: number = 0;
  private checkAt: number = 0;

  constructor(private readonly deps: LeaseDeps) {
    const instance = `${hostname().replaceAll(' ', '-')}:${process.pid}:${randomBytes(4).toString('hex')}`;
    this.queries = new LeaseQueries(deps.sql, deps.owner, instance, deps.adopter);
  }

  get isHeld(): boolean {
    return performance.now() < this.validUntil;
  }

  get msUntilCheck(): number {
    return Math.max(this.checkAt - performance.now(), 0);
  }

  /** `leaseMs`, or longer while the database answers too slowly to renew such a lease in time. */
  get lengthMs(): number {
    return this.deps.sql.stretch(this.deps.leaseMs);
  }

  /** Takes or renews the lease, if it can. */
  check(): Promise<void> {
    return this.turns.run(async () => {
      // Counted from before the statement, so that the lease ends here no later than in the database.
      const [askedAt, { lengthMs }] = [performance.now(), this];
      // A renewal may shorten the lease, and its answer may be lost.
      this.validUntil = Math.min(this.validUntil, askedAt + lengthMs);
      const isTaken = await this.queries.take(lengthMs);
      const wasHeld = this.isHeld;
      this.validUntil = isTaken ? askedAt + lengthMs : 0;
      this.checkAt = askedAt + Math.min(this.deps.leaseMs / 3, isTaken ? Infinity : STANDBY_CHECK_MS);
      if (this.isHeld && !wasHeld) this.deps.gained();
    });
  }

  /** Lets another instance take over at once. */
  release(): Promise<void> {
    return this.turns.run(async () => {
      if (this.validUntil === 0) return;
      this.validUntil = this.checkAt = 0;
      await this.queries.release();
    });
  }
}
