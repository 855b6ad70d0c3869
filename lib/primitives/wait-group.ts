/** Counts unfinished work, for whoever waits for the end of it. */
export class WaitGroup {
  count: number = 0;
  private waiters: (() => void)[] = [];

  add(): void {
    this.count++;
  }

  remove(): void {
    if (--this.count > 0 || this.waiters.length === 0) return;
    for (const wake of this.waiters.splice(0)) wake();
  }

  whenZero(): Promise<void> {
    return this.count === 0 ? Promise.resolve() : new Promise((resolve) => this.waiters.push(resolve));
  }
}
