import type { Timer } from '../../../lib/primitives/clock.js';

/** Node drains its promises between two immediates, so a batch of them saves a turn of the event loop for each step. */
const STEPS_PER_TURN = 64;

class Step implements Timer {
  constructor(
    readonly dueAt: number,
    readonly serial: number,
    public task: (() => void) | undefined,
  ) {}

  cancel(): void {
    this.task = undefined;
  }

  unref(): Timer {
    return this;
  }

  isBefore(other: Step): boolean {
    return this.dueAt === other.dueAt ? this.serial < other.serial : this.dueAt < other.dueAt;
  }
}

/** Virtual time. It runs one task, lets all the promises that follow from it settle, and jumps to the next task. */
export class Scheduler {
  /** Milliseconds since the run began. */
  now: number = 0;
  steps: number = 0;
  private readonly heap: Step[] = [];
  private serial: number = 0;

  /** Tasks that are due at the same time run in the order of these calls. A task has no async context. */
  at(dueAt: number, task: () => void): Timer {
    const { heap } = this;
    const step = new Step(Math.max(dueAt, this.now), this.serial++, task);
    let index = heap.length;
    for (; index > 0 && step.isBefore(heap[(index - 1) >> 1]!); index = (index - 1) >> 1)
      heap[index] = heap[(index - 1) >> 1]!;
    heap[index] = step;
    return step;
  }

  after(delayMs: number, task: () => void): Timer {
    return this.at(this.now + delayMs, task);
  }

  sleep(delayMs: number): Promise<void> {
    return new Promise((resolve) => this.after(delayMs, resolve));
  }

  /** Runs until `isOver` or until no task is left. */
  run(isOver: () => boolean, thrown: (error: unknown) => void): Promise<void> {
    return new Promise((resolve) => {
      let left = 0;
      let hasEnded = false;
      const turn = (): void => {
        for (left = 0; left < STEPS_PER_TURN; left++) setImmediate(step);
      };
      const step = (): void => {
        try {
          hasEnded ||= isOver() || !this.runNext();
        } catch (error) {
          thrown(error);
        }
        if (--left > 0) return;
        if (hasEnded) resolve();
        else turn();
      };
      turn();
    });
  }

  private runNext(): boolean {
    for (let step = this.takeFirst(); step; step = this.takeFirst()) {
      const { task } = step;
      if (!task) continue;
      this.now = step.dueAt;
      this.steps++;
      task();
      return true;
    }
    return false;
  }

  private takeFirst(): Step | undefined {
    const { heap } = this;
    const first = heap[0];
    const last = heap.pop();
    if (!last || last === first) return first;
    let index = 0;
    for (let child = 1; child < heap.length; child = 2 * index + 1) {
      if (child + 1 < heap.length && heap[child + 1]!.isBefore(heap[child]!)) child++;
      if (!heap[child]!.isBefore(last)) break;
      heap[index] = heap[child]!;
      index = child;
    }
    heap[index] = last;
    return first;
  }
}
