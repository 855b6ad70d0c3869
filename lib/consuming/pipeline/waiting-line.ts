import type { Clock, Timer } from '../../primitives/clock.js';
import { Fifo } from '../../primitives/fifo.js';
import { ignore, onAbort } from '../../primitives/waiting.js';

/** A task that waits for its turn. */
export interface Waiter {
  /** Its turn has come, or its channel is ending. */
  resume(): void;
}

/** The tasks of one queue that wait, in their order, until no stage's `waitMs` holds them back. */
export class WaitingLine {
  private readonly line = new Fifo<{ readonly waiter: Waiter; readonly unwatch: () => void }>();
  /** The waiter that has just left the line, and may pass those that are still in it. */
  private turn: Waiter | undefined;
  private timer: Timer | undefined;

  /** `delays` gives the clock of the queue's delays. */
  constructor(
    private readonly stages: readonly { waitMs(): number }[],
    private readonly delays: () => Clock,
  ) {}

  admits(waiter: Waiter): boolean {
    return (this.line.size === 0 || this.turn === waiter) && this.waitMs === 0;
  }

  enqueue(waiter: Waiter, ending: AbortSignal): void {
    const giveUp = (): void => {
      place.cancel();
      if (this.line.size === 0) this.stopTimer();
      queueMicrotask(() => waiter.resume());
    };
    const place = this.line.push({ waiter, unwatch: ending.aborted ? ignore : onAbort(ending, giveUp) });
    if (ending.aborted) giveUp();
    else if (!this.timer) this.advance();
  }

  attemptEnded(): void {
    if (this.line.size > 0) queueMicrotask(() => this.advance());
  }

  private get waitMs(): number {
    let longestMs = 0;
    for (const stage of this.stages) longestMs = Math.max(longestMs, stage.waitMs());
    return longestMs;
  }

  private advance(): void {
    if (this.turn) return;
    this.stopTimer();
    for (let next = this.line.first; next; next = this.line.first) {
      const { waitMs } = this;
      if (waitMs === Infinity) return;
      if (waitMs > 0) {
        this.timer = this.delays().after(waitMs, () => this.advance());
        return;
      }
      this.line.shift();
      next.unwatch();
      this.turn = next.waiter;
      next.waiter.resume();
      this.turn = undefined;
    }
  }

  private stopTimer(): void {
    this.timer?.cancel();
    this.timer = undefined;
  }
}
