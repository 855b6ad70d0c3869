import type { Deadlines } from '../../primitives/deadlines.js';
import { leave } from '../../primitives/fifo.js';

/** Where no order is promised, later messages wait this long for one that is still being read. */
export const PATIENCE_MS = 250;

/** Lets handlers start in the order of arrival although payloads are read asynchronously. A slow read is overtaken. */
export class LoadOrder {
  /** Resolves when every read so far has ended or has used up the patience. */
  private last: Promise<void> | undefined;

  constructor(private readonly deadlines: Deadlines) {}

  get isEmpty(): boolean {
    return this.last === undefined;
  }

  /** Ends as `read` does, but not before the earlier reads. `read` never rejects. */
  inTurn<T>(read: Promise<T>): Promise<T> {
    const earlier = this.last;
    const turn = earlier ? earlier.then(() => read) : read;
    const last = new Promise<void>((resolve) => {
      const end = (): void => {
        leave(patience);
        if (this.last === last) this.last = undefined;
        resolve();
      };
      const patience = this.deadlines.set(PATIENCE_MS, { expire: end });
      void turn.then(end);
    });
    this.last = last;
    return turn;
  }
}
