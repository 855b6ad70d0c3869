import { onAbort } from '../../primitives/async.js';
import type { Clock } from '../../primitives/clock.js';
import { ignore } from '../../primitives/errors.js';
import { Fifo } from '../../primitives/fifo.js';
import type { Wants } from './board.js';
import type { Grant } from './grant.js';
import { RecentDemand } from './usage.js';

/** One queue's consumer, as the limit sees it. */
export interface LimitUser {
  readonly queue: string;
  /** The board has been read again. */
  refresh(): void;
  /** Ends an attempt whose slot other instances are about to take. */
  abort(permit: Permit): void;
}

/** One task's way through the limit. */
export interface Permit {
  readonly user: LimitUser;
  readonly since: number;
  state: 'waiting' | 'admitted' | 'running' | 'ended';
}

interface Waiter {
  readonly permit: Permit;
  readonly admit: () => void;
}

/** This process's tasks under one limit. Those of all handlers wait in one line, so that no handler starves. */
export class Turns {
  readonly running = new Set<Permit>();
  private readonly line = new Fifo<Waiter>();
  /** For each user with tasks in the line, how many. */
  private readonly waitingBy = new Map<LimitUser, number>();
  /** Tasks that have left the line, and have not started yet. */
  private admitted: number = 0;
  private servedAt: number = 0;
  private readonly recent = new RecentDemand();

  constructor(
    private readonly grant: Grant,
    private readonly clock: Clock,
  ) {}

  get waiting(): number {
    return this.line.size;
  }

  get waitingUsers(): LimitUser[] {
    return [...this.waitingBy.keys()];
  }

  get first(): Permit | undefined {
    return this.line.first?.permit;
  }

  get unservedMs(): number {
    return this.first ? this.clock.elapsed() - Math.max(this.servedAt, this.first.since) : 0;
  }

  get wants(): Wants {
    const { starts, tasks } = this.recent.read(this.clock.elapsed());
    const unstarted = this.line.size + this.admitted;
    return {
      tokens: unstarted + starts,
      slots: Math.max(unstarted + this.running.size, tasks),
      unservedMs: Math.ceil(this.unservedMs),
    };
  }

  /** Whether an admitted task may still start. Its grant may have ended, or shrunk, since it left the line. */
  get mayStart(): boolean {
    return this.grant.allows(1, this.running.size + 1);
  }

  waitingOf(user: LimitUser): number {
    return this.waitingBy.get(user) ?? 0;
  }

  /** Resolves when the permit is admitted, or has ended because `signal` aborted. `isBack` keeps an earlier place. */
  wait(permit: Permit, signal: AbortSignal, isBack: boolean): Promise<void> {
    if ((isBack || this.line.size === 0) && this.hasRoom) {
      this.admit(permit);
      return Promise.resolve();
    }
    return new Promise((resolve) => {
      let unwatch: () => void = ignore;
      const leave = (): void => {
        place.cancel();
        unwatch();
        this.count(permit.user, -1);
        resolve();
      };
      const waiter = { permit, admit: leave };
      const place = isBack ? this.line.unshift(waiter) : this.line.push(waiter);
      this.count(permit.user, 1);
      unwatch = onAbort(signal, leave);
    });
  }

  /** Admits as many of the waiting tasks as the grant allows. */
  advance(): void {
    for (let next = this.line.first; next && this.hasRoom; next = this.line.first) {
      this.admit(next.permit);
      next.admit();
    }
  }

  start(permit: Permit): void {
    this.servedAt = this.clock.elapsed();
    this.recent.started(this.line.size + this.admitted + this.running.size, this.servedAt);
    this.admitted--;
    permit.state = 'running';
    this.running.add(permit);
  }

  end(permit: Permit): void {
    if (permit.state === 'admitted') this.admitted--;
    permit.state = 'ended';
    this.running.delete(permit);
    this.advance();
  }

  private get hasRoom(): boolean {
    return this.grant.allows(this.admitted + 1, this.running.size + this.admitted + 1);
  }

  private admit(permit: Permit): void {
    permit.state = 'admitted';
    this.admitted++;
  }

  private count(user: LimitUser, change: number): void {
    const count = this.waitingOf(user) + change;
    if (count > 0) this.waitingBy.set(user, count);
    else this.waitingBy.delete(user);
  }
}
