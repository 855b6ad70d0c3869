import { Fifo } from '../../primitives/fifo.js';

export interface Schedulable {
  readonly key: string | undefined;
  start(): void;
}

/** Starts tasks in order, within the concurrency, and those with one key one after another. */
export class KeyedLimiter<T extends Schedulable> {
  /** How many tasks have a slot, and how many have ever started. */
  running: number = 0;
  started: number = 0;
  private readonly ready = new Fifo<T>();
  /** For each key that a ready or running task holds, the tasks behind it. */
  private readonly behind = new Map<string, Fifo<T>>();
  /** Tasks that gave their slot up for a wait, and have kept their key. */
  private readonly resuming = new Fifo<() => void>();
  private isStarting: boolean = false;

  constructor(private readonly concurrency: number) {}

  /** Whether any key is taken, be it only by a call that was aborted and has not returned. */
  get holdsKeys(): boolean {
    return this.behind.size > 0;
  }

  add(task: T): void {
    if (task.key !== undefined) {
      const line = this.behind.get(task.key);
      if (line) return void line.push(task);
      this.behind.set(task.key, new Fifo());
    }
    this.ready.push(task);
    this.startReady();
  }

  slotFreed(): void {
    this.running--;
    this.startReady();
  }

  /** Calls `resume` once there is a slot for a task that has given up its own. */
  retakeSlot(resume: () => void): void {
    this.resuming.push(resume);
    this.startReady();
  }

  hasWaiting(key: string): boolean {
    return (this.behind.get(key)?.size ?? 0) > 0;
  }

  keyFreed(key: string): void {
    const next = this.behind.get(key)?.shift();
    if (!next) return void this.behind.delete(key);
    this.ready.push(next);
    this.startReady();
  }

  /** Takes out every task that has not started. Those of one key stay in their order. */
  takeWaiting(): T[] {
    const ready = this.ready.takeAll();
    const waiting = [...ready, ...[...this.behind.values()].flatMap((line) => line.takeAll())];
    for (const { key } of ready) if (key !== undefined) this.behind.delete(key);
    return waiting;
  }

  /** A loop, since a synchronous handler frees its slot inside `start`. */
  private startReady(): void {
    if (this.isStarting) return;
    this.isStarting = true;
    try {
      while (this.running < this.concurrency && this.ready.size + this.resuming.size > 0) {
        this.running++;
        this.started++;
        if (this.resuming.size > 0) this.resuming.shift()?.();
        else this.ready.shift()?.start();
      }
    } finally {
      this.isStarting = false;
    }
  }
}
