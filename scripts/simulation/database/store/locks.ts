import type { Clock } from '../../../../lib/primitives/clock.js';
import { DatabaseFailure } from './errors.js';

/** PostgreSQL's `deadlock_timeout`: a waiter looks for a cycle once, after this long, and is itself the victim. */
const DEADLOCK_CHECK_MS = 1000;

interface Wait {
  readonly row: string;
  end(error?: DatabaseFailure): void;
}

/** Exclusive row locks, which last until their holder's transaction ends. Waiters get a lock in turn. */
export class Locks {
  private readonly holders = new Map<string, object>();
  /** By the waiting transaction, oldest first. */
  private readonly waits = new Map<object, Wait>();

  constructor(private readonly clock: Clock) {}

  isTaken(row: string): boolean {
    return this.holders.has(row);
  }

  /** `timeoutMs` may be 0, for no limit. */
  take(transaction: object, row: string, timeoutMs: number): Promise<void> {
    if (!this.holders.has(row)) this.holders.set(row, transaction);
    if (this.holders.get(row) === transaction) return Promise.resolve();
    return new Promise((resolve, reject) => {
      const end = (error?: DatabaseFailure): void => {
        this.waits.delete(transaction);
        check.cancel();
        deadline?.cancel();
        if (error) reject(error);
        else resolve();
      };
      const check = this.clock.after(DEADLOCK_CHECK_MS, () => {
        if (!this.waitsForItself(transaction)) return;
        end(new DatabaseFailure('conflict', 'deadlock detected'));
      });
      const expire = (): void =>
        end(new DatabaseFailure('lock-timeout', 'canceling statement due to lock timeout'));
      const deadline = timeoutMs > 0 ? this.clock.after(timeoutMs, expire) : undefined;
      this.waits.set(transaction, { row, end });
    });
  }

  /** Frees a transaction's locks, and cancels its wait. */
  release(transaction: object): void {
    this.waits.get(transaction)?.end(new DatabaseFailure('refused', 'the statement was cancelled'));
    for (const [row, holder] of this.holders) if (holder === transaction) this.holders.delete(row);
    for (const [waiter, wait] of this.waits) {
      if (this.holders.has(wait.row)) continue;
      this.holders.set(wait.row, waiter);
      wait.end();
    }
  }

  private waitsForItself(transaction: object): boolean {
    let present: object | undefined = transaction;
    for (let left = this.waits.size; left > 0 && present; left--) {
      const wait: Wait | undefined = this.waits.get(present);
      present = wait && this.holders.get(wait.row);
      if (present === transaction) return true;
    }
    return false;
  }
}
