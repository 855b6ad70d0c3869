import type { Tables } from './tables.js';

/** A replica that has stopped following its primary. Promoting it loses all that has committed since. */
export class Replica {
  private readonly undos: (() => void)[];

  constructor(tables: Tables) {
    this.undos = [tables.snapshot()];
  }

  /** `undo` takes back a write that has just committed outside the tables. */
  lacks(undo: () => void): void {
    this.undos.push(undo);
  }

  promote(): void {
    for (const undo of this.undos.toReversed()) undo();
  }
}
