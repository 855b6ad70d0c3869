import { AsyncResource } from 'node:async_hooks';
import { Clock, type Timer } from '../../../lib/primitives/clock.js';
import type { Random } from './random.js';
import type { Scheduler } from './scheduler.js';

const EPOCH_MS = Date.UTC(2030, 0, 1);
/** A turn of the event loop. It is not 0, so that time passes while something spins on `soon`. */
const TURN_MS = 0.05;

/** The clock of something that never freezes or crashes, such as a server. */
export class VirtualClock extends Clock {
  override readonly isVirtual: boolean = true;

  constructor(
    protected readonly scheduler: Scheduler,
    private readonly choices: Random,
  ) {
    super();
  }

  override now(): number {
    return EPOCH_MS + Math.floor(this.scheduler.now);
  }

  override elapsed(): number {
    return this.scheduler.now;
  }

  override after(delayMs: number, wake: () => void): Timer {
    return this.scheduler.after(delayMs, wake);
  }

  override soon(wake: () => void): Timer {
    return this.scheduler.after(TURN_MS, wake);
  }

  override random(): number {
    return this.choices.next();
  }

  override newId(): string {
    return this.choices.uuid();
  }
}

/** The event loop of one process, which can freeze and die. */
export class EventLoop {
  isAlive: boolean = true;
  private freezes: number = 0;
  private overdue: { readonly task: () => void; readonly isInput: boolean }[] = [];

  constructor(private readonly scheduler: Scheduler) {}

  get isFrozen(): boolean {
    return this.freezes > 0;
  }

  /** Runs `task` now, after the thaw, or never. `isInput` tells what a socket brings from a timer. */
  enter(task: () => void, isInput: boolean = true): void {
    if (!this.isAlive) return;
    if (this.freezes > 0 || this.overdue.length > 0) this.overdue.push({ task, isInput });
    else task();
  }

  /** Returns the function that ends this freeze. */
  freeze(): () => void {
    this.freezes++;
    return () => {
      if (--this.freezes > 0) return;
      // Node runs the timers that are due before it reads its sockets.
      this.overdue.sort((a, b) => Number(a.isInput) - Number(b.isInput));
      this.scheduler.after(0, () => this.catchUp());
    };
  }

  kill(): void {
    this.isAlive = false;
    this.overdue = [];
  }

  private catchUp(): void {
    if (this.freezes > 0) return;
    const next = this.overdue.shift();
    if (this.overdue.length > 0) this.scheduler.after(0, () => this.catchUp());
    next?.task();
  }
}

/** A clock in a process. As in Node, a timer keeps its async context, and rings on a whole millisecond of its loop. */
export class ProcessClock extends VirtualClock {
  readonly pending = new Set<ProcessTimer>();
  /** Where this loop's milliseconds begin, which decides the order of the timers of different processes. */
  private readonly phaseMs: number = Math.floor(this.random() * 1024) / 1024;

  constructor(
    scheduler: Scheduler,
    choices: Random,
    private readonly loop: EventLoop,
  ) {
    super(scheduler, choices);
  }

  override after(delayMs: number, wake: () => void): Timer {
    // Node also takes a delay that is not a number, or too long for it, as 1.
    const waitMs = delayMs >= 1 && delayMs < 2 ** 31 ? delayMs : 1;
    return this.set(Math.ceil(this.scheduler.now + waitMs - this.phaseMs) + this.phaseMs, delayMs, wake);
  }

  override soon(wake: () => void): Timer {
    return this.set(this.scheduler.now + TURN_MS, 0, wake);
  }

  private set(dueAt: number, delayMs: number, wake: () => void): Timer {
    const scope = new AsyncResource('simulated-timer');
    const ring = (): void => {
      if (this.pending.delete(timer)) scope.runInAsyncScope(wake);
    };
    const step = this.scheduler.at(dueAt, () => this.loop.enter(ring, false));
    const timer = new ProcessTimer(this.pending, step, delayMs, wake);
    return timer;
  }
}

class ProcessTimer implements Timer {
  keepsProcess: boolean = true;

  constructor(
    private readonly pending: Set<ProcessTimer>,
    private readonly step: Timer,
    private readonly delayMs: number,
    private readonly wake: () => void,
  ) {
    pending.add(this);
  }

  /** Enough of the callback's source to find it. */
  get description(): string {
    return `a timer of ${Math.round(this.delayMs)} ms (${String(this.wake).replaceAll(/\s+/g, ' ').slice(0, 90)})`;
  }

  cancel(): void {
    this.pending.delete(this);
    this.step.cancel();
  }

  unref(): Timer {
    this.keepsProcess = false;
    return this;
  }
}
