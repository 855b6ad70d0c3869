import { ignore } from '../../primitives/waiting.js';
import { failingFlagQueue } from '../../broker/topology/signal-queues.js';
import type { Channel } from '../../broker/port.js';
import type { QueuePlan } from '../handlers/queue-plan.js';
import { type SettlementDeps } from './settlement-deps.js';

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

  constructor(
    private readonly plan: QueuePlan,
    private readonly deps: SettlementDeps,
  ) {}

  /** Call it at each failure, so that a flag which went with its connection comes back. */
  raise(): void {
    if (this.plan.queueKind !== 'work' || this.plan.origin.mode !== 'assert') return;
    const now = this.deps.clock.delays().now();
    if (this.opening && !(this.isLost && now - this.raisedAt >= RAISE_EVERY_MS)) return;
    this.lower();
    this.raisedAt = now;
    this.isLost = false;
    const onLost = (): undefined => {
      if (this.opening === opening) this.isLost = true;
    };
    const opening: Promise<Channel | undefined> = this.open(onLost).catch(onLost);
    this.opening = opening;
  }

  lower(): void {
    void this.opening?.then((channel) => channel?.close());
    this.opening = undefined;
  }

  private async open(onLost: () => void): Promise<Channel> {
    const channel = await this.deps.connection.openChannel('plain', { closed: onLost });
    const spec = failingFlagQueue(this.plan.queue);
    try {
      await channel.declareQueue(spec);
      await channel.consume({ queue: spec.name, noAck: true, delivered: ignore, cancelled: onLost });
      return channel;
    } catch (error) {
      await channel.close();
      throw error;
    }
  }
}
