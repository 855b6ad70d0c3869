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
