import type { Timer } from '../../primitives/clock.js';
import type { ConsumingDeps } from './consuming-deps.js';

/** How long an obstacle must last before it is reported. */
const STALL_MS = 5000;
/** How long an obstacle that only a restart removes must last before the process counts as hung. */
const HANG_MS = 60_000;
const CHECK_MS = 250;

interface Obstacle {
  /** Says what holds messages up, or gives `undefined` while no message is waiting for it. */
  readonly cause: () => string | undefined;
  readonly isLocal: boolean;
  since: number;
}

/** What the consumer's handlers are doing. */
export interface Workload {
  /** Tasks that have a concurrency slot. */
  readonly running: number;
  /** Tasks that have ever started. */
  readonly started: number;
}

/**
 * Tells a stalled consumer from a busy one. Whatever holds messages up without a deadline registers here as an
 * obstacle. One that lasts is logged once. If no handler is working either, the consumer is stalled, and down in health.
 */
export class StallDetector {
  /** Why the consumer cannot make progress, or `undefined` while it can. */
  cause: string | undefined;
  /** What has held messages up for so long that the process should be restarted. */
  hangCause: string | undefined;
  private readonly obstacles = new Set<Obstacle>();
  private timer: Timer | undefined;
  private lastWork = { started: 0, at: 0 };
  private isLogged: boolean = false;

  constructor(
    private readonly subject: () => string,
    private readonly workload: Workload,
    private readonly deps: ConsumingDeps,
  ) {}

  /** Returns the function that removes the obstacle. One that `isLocal` lies in this process, so a restart ends it. */
  add(cause: Obstacle['cause'], isLocal: boolean = false): () => void {
    const obstacle = { cause, isLocal, since: this.deps.clock.elapsed() };
    this.obstacles.add(obstacle);
    this.timer ??= this.deps.clock.every(CHECK_MS, () => this.check()).unref();
    return () => {
      if (!this.obstacles.delete(obstacle) || this.obstacles.size > 0) return;
      this.clear();
      this.check();
    };
  }

  clear(): void {
    this.obstacles.clear();
    this.timer?.cancel();
    this.timer = undefined;
  }

  private check(): void {
    const now = this.deps.clock.elapsed();
    const { running, started } = this.workload;
    if (running > 0 || started !== this.lastWork.started) this.lastWork = { started, at: now };
    let lasting: string | undefined;
    this.hangCause = undefined;
    for (const obstacle of this.obstacles) {
      const cause = obstacle.cause();
      if (cause === undefined) obstacle.since = now;
      else if (now - obstacle.since >= STALL_MS) lasting ??= cause;
      if (obstacle.isLocal && now - obstacle.since >= HANG_MS) this.hangCause ??= cause;
    }
    this.cause = now - this.lastWork.at >= STALL_MS ? lasting : undefined;
    if (this.isLogged === (lasting !== undefined)) return;
    this.isLogged = !this.isLogged;
    if (lasting === undefined) this.deps.log.info(`${this.subject()} is no longer held up`);
    else this.deps.log.error(`${this.subject()} has messages that cannot make progress: ${lasting}`);
  }
}
