import { performance } from 'node:perf_hooks';
import { MAX_DELAY_MS } from '../../primitives/waiting.js';
import { type TaskQueue, clearTimeout, setTimeout } from './task-queue.js';

interface Alarm {
  readonly dueAt: number;
  /** When the delays that it stands for are all over. The expiry of a message that nobody wants is no delay. */
  readonly delayEnd: (() => number | undefined) | undefined;
  readonly ring: () => void;
}

/** The broker's time, in milliseconds. It can jump ahead, and when it is frozen it moves in no other way. */
export class VirtualClock {
  private readonly alarms: Alarm[] = [];
  private readonly startedAt = performance.now();
  private skippedMs: number = 0;
  private timer: NodeJS.Timeout | undefined;
  private isHeld: boolean = false;

  constructor(
    private readonly taskQueue: TaskQueue,
    private readonly isFrozen: boolean,
  ) {}

  get now(): number {
    return this.skippedMs + (this.isFrozen ? 0 : performance.now() - this.startedAt);
  }

  get nextAlarmAt(): number | undefined {
    return this.alarms[0]?.dueAt;
  }

  get lastDelayAt(): number | undefined {
    const ends = this.alarms.flatMap(({ delayEnd }) => delayEnd?.() ?? []);
    return ends.length === 0 ? undefined : ends.reduce((a, b) => Math.max(a, b));
  }

  /** Returns a function that cancels it. */
  at(dueAt: number, call: () => void, delayEnd?: Alarm['delayEnd']): () => void {
    let isCancelled = false;
    const alarm = { dueAt, delayEnd, ring: () => (isCancelled ? undefined : call()) };
    this.alarms.splice(this.alarms.findLastIndex((other) => other.dueAt <= dueAt) + 1, 0, alarm);
    this.ringDue();
    return () => {
      isCancelled = true;
      const index = this.alarms.indexOf(alarm);
      if (index >= 0) this.alarms.splice(index, 1);
      if (index === 0) this.ringDue();
    };
  }

  jumpTo(time: number): void {
    if (this.isFrozen) this.skippedMs = Math.max(time, this.skippedMs);
    else this.skippedMs += Math.max(time - this.now, 0);
    this.ringDue();
  }

  /** Whether a pending alarm keeps the process alive, as an open socket would. */
  hold(isHeld: boolean): void {
    this.isHeld = isHeld;
    this.ringDue();
  }

  private ringDue(): void {
    const { alarms, now } = this;
    while (alarms[0] && alarms[0].dueAt <= now) this.taskQueue.post((alarms.shift() as Alarm).ring);
    clearTimeout(this.timer);
    if (!alarms[0] || this.isFrozen) return;
    this.timer = setTimeout(() => this.ringDue(), Math.min(Math.ceil(alarms[0].dueAt - now), MAX_DELAY_MS));
    if (!this.isHeld) this.timer.unref();
  }
}
