import type { Clock } from './clock.js';
import { Fifo } from './fifo.js';

/** Runs a limited number of tasks at once, in the order in which they came. */
export class Semaphore {
  private readonly waiting = new Fifo<() => void>();

  constructor(private free: number) {}

  async run<T>(task: () => Promise<T>): Promise<T> {
    if (this.free > 0) this.free--;
    else await new Promise<void>((resolve) => this.waiting.push(resolve));
    try {
      return await task();
    } finally {
      const next = this.waiting.shift();
      if (next) next();
      else this.free++;
    }
  }
}

/** Counts unfinished work, for whoever waits for the end of it. */
export class WaitGroup {
  count: number = 0;
  private waiters: (() => void)[] = [];

  add(): void {
    this.count++;
  }

  remove(): void {
    if (--this.count > 0 || this.waiters.length === 0) return;
    for (const wake of this.waiters.splice(0)) wake();
  }

  whenZero(): Promise<void> {
    return this.count === 0 ? Promise.resolve() : new Promise((resolve) => this.waiters.push(resolve));
  }
}

/** Spreads a burst of synchronous steps over turns of the event loop, in the order in which they came. */
export class TurnPacer {
  /** Set while steps wait. Whoever awaits it goes on after all of them. */
  backlog: Promise<void> | undefined;
  private steps: number = 0;

  constructor(
    private readonly stepsPerTurn: number,
    private readonly clock: Clock,
  ) {}

  /** Counts a step. Gives what it must wait for, or `undefined` if it may run now. */
  next(): Promise<void> | undefined {
    if (++this.steps <= this.stepsPerTurn) return this.backlog;
    this.steps = 1;
    const turn: Promise<void> = Promise.resolve(this.backlog)
      .then(() => new Promise<void>((resolve) => this.clock.soon(resolve)))
      .then(() => {
        if (this.backlog === turn) this.backlog = undefined;
      });
    return (this.backlog = turn);
  }
}
