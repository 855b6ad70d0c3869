import { Fifo } from '../../../lib/primitives/fifo.js';
import type { Scheduler } from '../time/scheduler.js';

/** What the receiver does with a frame. With `false` it has not taken the frame, and has put a hold on the pipe. */
export type Frame = () => unknown;

/** One direction of a TCP connection. Frames arrive late and in order, often several in one read. */
export class Pipe {
  private readonly frames = new Fifo<{ readonly arrivesAt: number; readonly frame: Frame }>();
  private lastSentAt: number = -1;
  private lastArrivalAt: number = 0;
  private holds: number = 0;
  private isReadDue: boolean = false;
  private isSealed: boolean = false;

  /** `enter` runs a read in the receiver's process. */
  constructor(
    private readonly scheduler: Scheduler,
    private readonly latencyMs: (followsAtOnce: boolean) => number,
    private readonly enter: (read: () => void) => void,
  ) {}

  get isFlowing(): boolean {
    return this.holds === 0 && !this.isSealed;
  }

  send(frame: Frame): void {
    if (this.isSealed) return;
    const { now } = this.scheduler;
    this.lastArrivalAt = Math.max(this.lastArrivalAt, now + this.latencyMs(now === this.lastSentAt));
    this.lastSentAt = now;
    this.frames.push({ arrivesAt: this.lastArrivalAt, frame });
    this.readLater();
  }

  /** Nothing arrives until the returned function is called. */
  hold(): () => void {
    this.holds++;
    return () => {
      this.holds--;
      this.readLater();
    };
  }

  /** Sends the last frame. */
  end(frame: Frame): void {
    this.send(frame);
    this.isSealed = true;
  }

  /** Loses what is on its way, and all that is sent later. `notice` is the only frame that still arrives. */
  cut(notice?: Frame): void {
    while (this.frames.first) this.frames.shift();
    this.isSealed = false;
    if (notice) this.send(notice);
    this.isSealed = true;
  }

  private readLater(): void {
    const { first } = this.frames;
    if (!first || this.isReadDue || this.holds > 0) return;
    this.isReadDue = true;
    this.scheduler.at(first.arrivesAt, () => this.enter(this.read));
  }

  private readonly read = (): void => {
    const { frames, scheduler } = this;
    for (
      let next = frames.first;
      next && next.arrivesAt <= scheduler.now && this.holds === 0;
      next = frames.first
    )
      if (next.frame() !== false && frames.first === next) frames.shift();
    this.isReadDue = false;
    this.readLater();
  };
}
