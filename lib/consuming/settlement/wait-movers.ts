import { ignore, within } from '../../primitives/waiting.js';
import type { QueueDeclaration } from '../../broker/topology/declaration.js';
import { WaitMover, type WaitMoverDeps } from './wait-mover.js';

const MAX_STOP_MS = 2000;

/** Runs a `WaitMover` for each wait queue, for as long as that queue is known to hold messages. */
export class WaitMovers {
  private readonly running = new Map<string, { readonly mover: WaitMover; readonly done: Promise<void> }>();
  private readonly stopped = new AbortController();

  constructor(private readonly deps: WaitMoverDeps) {
    deps.topology.keeper.waiting$.subscribe(({ queue, found }) => this.expect(queue, found));
    deps.topology.channels.connection.changes$.subscribe(
      (change) => change === 'closed' && this.stopped.abort(),
    );
  }

  /** Waits briefly for the sends under way. All else goes back to the wait queues. */
  async stop(): Promise<void> {
    this.stopped.abort();
    await within<unknown>(
      Promise.all([...this.running.values()].map(({ done }) => done)),
      MAX_STOP_MS,
      ignore,
    );
  }

  private expect(wait: QueueDeclaration, found: number | undefined): void {
    if (this.stopped.signal.aborted) return;
    const known = this.running.get(wait.key)?.mover;
    const mover = known ?? new WaitMover(wait, this.deps);
    mover.expect(found);
    if (!known) this.running.set(wait.key, { mover, done: this.run(wait.key, mover) });
  }

  private async run(key: string, mover: WaitMover): Promise<void> {
    const { signal } = this.stopped;
    do await mover.run(signal);
    while (mover.hasWork && !signal.aborted);
    this.running.delete(key);
  }
}
