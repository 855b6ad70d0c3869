import { setImmediate } from 'node:timers/promises';

/** Spreads a burst of synchronous steps over turns of the event loop, in the order in which they came. */
export class TurnPacer {
  /** Set while steps wait. Whoever awaits it goes on after all of them. */
  backlog: Promise<void> | undefined;
  private steps: number = 0;

  constructor(private readonly stepsPerTurn: number) {}

  /** Counts a step. Gives what it must wait for, or `undefined` if it may run now. */
  next(): Promise<void> | undefined {
    if (++this.steps <= this.stepsPerTurn) return this.backlog;
    this.steps = 1;
    const turn: Promise<void> = Promise.resolve(this.backlog)
      .then(() => setImmediate())
      .then(() => {
        if (this.backlog === turn) this.backlog = undefined;
      });
    return (this.backlog = turn);
  }
}
