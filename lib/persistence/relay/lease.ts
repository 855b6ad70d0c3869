import { hostname } from 'node:os';
import { Semaphore } from '../../primitives/async.js';
import type { Clock } from '../../primitives/clock.js';
import type { Adopter, LeaseClaim, LeaseStore } from '../store/outbox-store.js';
import type { StoreLatency } from './database-health.js';

/** An instance on standby asks this often, so that it takes over within a second of the lease's end. */
const STANDBY_CHECK_MS = 500;

interface LeaseDeps {
  readonly leases: LeaseStore;
  readonly latency: StoreLatency;
  readonly clock: Clock;
  readonly owner: string;
  readonly adopter: Adopter | undefined;
  readonly leaseMs: number;
  /** The lease has been taken after a time without it, in which another relay may have led. */
  gained(): void;
}

/** This instance's claim to be the one relay of an owner. The claim expires, so a frozen process loses it. */
export class Lease {
  private readonly claim: LeaseClaim;
  private readonly turns = new Semaphore(1);
  private validUntil: number = 0;
  private checkAt: number = 0;

  constructor(private readonly deps: LeaseDeps) {
    const instance = `${hostname().replaceAll(' ', '-')}:${process.pid}:${deps.clock.newId().slice(0, 8)}`;
    this.claim = { owner: deps.owner, instance, adopter: deps.adopter };
  }

  get isHeld(): boolean {
    return this.deps.clock.elapsed() < this.validUntil;
  }

  get msUntilCheck(): number {
    return Math.max(this.checkAt - this.deps.clock.elapsed(), 0);
  }

  /** `leaseMs`, or longer while the database answers too slowly to renew such a lease in time. */
  get lengthMs(): number {
    return this.deps.latency.stretch(this.deps.leaseMs);
  }

  /** Takes or renews the lease, if it can. */
  check(): Promise<void> {
    return this.turns.run(async () => {
      // Counted from before the statement, so that the lease ends here no later than in the database.
      const [askedAt, { lengthMs }] = [this.deps.clock.elapsed(), this];
      // A renewal may shorten the lease, and its answer may be lost.
      this.validUntil = Math.min(this.validUntil, askedAt + lengthMs);
      const isTaken = await this.deps.leases.take(this.claim, lengthMs);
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
      await this.deps.leases.release(this.claim);
    });
  }
}
