import type { Channel } from '../../broker/port.js';
import { failingFlagQueue } from '../../broker/topology/side-queues.js';
import { showPresence } from '../channel/consumer-channel.js';
import type { StageHost } from '../pipeline/stage.js';

const RAISE_EVERY_MS = 60_000;

/**
 * Shows other processes, such as `warren status`, that a handler of a queue is failing. Each instance in which one is
 * consumes from an empty queue, and the broker deletes that queue when the last of them has recovered or gone.
 */
export class FailingFlag {
  /** Gives `undefined` when the broker has refused. The flag is only a report, so that is no error. */
  private opening: Promise<Channel | undefined> | undefined;
  private raisedAt: number = 0;
  private isLost: boolean = false;

  constructor(private readonly host: StageHost) {}

  /** Call it at each failure, so that a flag which went with its connection comes back. */
  raise(): void {
    const { plan, deps } = this.host;
    if (plan.queueKind !== 'work' || plan.origin.mode !== 'assert') return;
    const now = deps.clock.delays().now();
    if (this.opening && !(this.isLost && now - this.raisedAt >= RAISE_EVERY_MS)) return;
    this.lower();
    this.raisedAt = now;
    this.isLost = false;
    const onLost = (): undefined => {
      if (this.opening === opening) this.isLost = true;
    };
    const shown = showPresence(deps.connection, failingFlagQueue(plan.queue), {
      closed: onLost,
      cancelled: onLost,
    });
    const opening: Promise<Channel | undefined> = shown.catch(onLost);
    this.opening = opening;
  }

  lower(): void {
    void this.opening?.then((channel) => channel?.close());
    this.opening = undefined;
  }
}
