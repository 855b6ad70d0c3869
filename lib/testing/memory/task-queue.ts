import { AsyncResource } from 'node:async_hooks';
import * as timers from 'node:timers';

/** Taken at load, so that a test's fake timers do not stop the broker. */
export const { setImmediate, setTimeout, clearTimeout } = timers;

/** Stands in for the network: tasks run in order, on a later turn, and outside their sender's async context. */
export class TaskQueue {
  private readonly scope = new AsyncResource('nestjs-warren');
  private readonly tasks: (() => void)[] = [];

  get isEmpty(): boolean {
    return this.tasks.length === 0;
  }

  post(task: () => void): void {
    if (this.tasks.push(task) === 1) this.scope.runInAsyncScope(() => setImmediate(() => this.run()));
  }

  /** Resolves once all that was posted before has run. */
  turn(): Promise<void> {
    return new Promise((resolve) => this.post(resolve));
  }

  private run(): void {
    for (const task of this.tasks.splice(0)) task();
  }
}
