import { getHeapStatistics } from 'node:v8';
import { NOT_YET, type Scale } from '../../messages/codecs/body-limits.js';
import { onAbort } from '../../primitives/async.js';
import type { Clock, Timer } from '../../primitives/clock.js';
import { ignore } from '../../primitives/errors.js';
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
  /** Is called while a slot is free and no task waits. Gives `false` when it has nothing more to add. */
  refill: (() => boolean) | undefined;
  private readonly ready = new Fifo<T>();
  /** For each key that a ready or running task holds, the tasks behind it. */
  private readonly behind = new Map<string, Fifo<T>>();
  /** Tasks that gave their slot up for a wait, and have kept their key. */
  private readonly resuming = new Fifo<() => void>();
  private isStarting: boolean = false;

  constructor(private readonly concurrency: number) {}

  get isFull(): boolean {
    return this.running >= this.concurrency;
  }

  /** How many tasks wait for nothing but a slot. */
  get readyCount(): number {
    return this.ready.size;
  }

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

  /** For tasks without a key, which go ahead of all that wait. */
  addFirst(tasks: readonly T[]): void {
    for (const task of tasks.toReversed()) this.ready.unshift(task);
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
      while (this.running < this.concurrency) {
        if (this.ready.size + this.resuming.size === 0) {
          if (this.refill?.()) continue;
          return;
        }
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

/** A task that waits for its turn. */
export interface Waiter {
  /** The task's turn has come, or its channel is ending. */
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

/** What the heavy payloads of the whole process may take together, since they share one heap. */
export const HEAP_SHARE = getHeapStatistics().heap_size_limit / 4;

/**
 * The holder of a turn may be waiting for a request to its own handler, or for the next delivery of `consumers.stream`.
 * So those wait only this long for each turn ahead of them.
 */
const PATIENCE_MS = 5000;

const holding = new Set<Turn>();
const waiting = new Map<Turn, () => void>();

/**
 * The right to hold a heavy payload. A lane, such as a handler, can always have one turn whatever the others hold, so no
 * lane waits for another. It gets more while they fit in the heap's share.
 */
export class Turn implements Scale {
  /** The weight is 0 until a heavy body has been seen. */
  weight: number = 0;

  /** `bodies` is how many payloads the turn is for. One that a holder may be waiting for needs a `clock` for its patience. */
  constructor(
    private readonly lane: object,
    private readonly bodies: number = 1,
    private readonly clock?: Clock,
  ) {}

  get isWanted(): boolean {
    return this.weight > 0 && !holding.has(this);
  }

  weigh(bytes: number): void {
    if (holding.has(this)) return;
    this.weight = Math.max(this.weight, bytes * this.bodies);
    throw NOT_YET;
  }

  take(): Promise<void> {
    return new Promise((resolve) => {
      const place = [...waiting.keys()].filter(({ lane }) => lane === this.lane).length + 1;
      const begin = (): void => {
        patience?.cancel();
        waiting.delete(this);
        holding.add(this);
        resolve();
      };
      const patience = this.clock?.after(place * PATIENCE_MS, begin).unref();
      waiting.set(this, begin);
      Turn.admit();
    });
  }

  release(): void {
    if (holding.delete(this)) Turn.admit();
  }

  private static admit(): void {
    const blocked = new Set<object>();
    for (const [turn, begin] of waiting) {
      if (blocked.has(turn.lane)) continue;
      const holders = [...holding];
      const fits = holders.reduce((sum, { weight }) => sum + weight, turn.weight) <= HEAP_SHARE;
      if (fits || !holders.some(({ lane }) => lane === turn.lane)) begin();
      else blocked.add(turn.lane);
    }
  }
}
