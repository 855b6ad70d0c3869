import { hasCode } from '../../primitives/errors.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { QueueStatus } from '../../broker/port.js';

export type QueueCount = QueueStatus | 'missing' | 'forbidden';

/** The broker logs an error for each check of a missing queue, and most wait queues do not exist until needed. */
const RECHECK_MISSING_MS = 60_000;
/** How long a poison queue that another process is reading keeps the count that it had before. */
const REMEMBER_PARKED_MS = 120_000;

/** Counts queues with passive declares, which change nothing. */
export class QueueCounter {
  private readonly missingSince = new Map<string, number>();
  private readonly lastParked = new Map<string, { count: number; at: number }>();

  constructor(private readonly host: Pick<ExtensionHost, 'broker' | 'poison'>) {}

  async count(queue: string): Promise<QueueCount> {
    try {
      return await this.host.broker.checkQueue(queue);
    } catch (error) {
      if (hasCode(error, 'NOT_FOUND')) return 'missing';
      if (hasCode(error, 'ACCESS_REFUSED')) return 'forbidden';
      throw error;
    }
  }

  /** For a queue that is created on first use. Once found missing, it is left alone for a minute. */
  async countIfCreated(queue: string, isDeclaredHere: boolean): Promise<QueueCount> {
    const since = this.missingSince.get(queue) ?? -Infinity;
    if (!isDeclaredHere && Date.now() - since < RECHECK_MISSING_MS) return 'missing';
    const count = await this.count(queue);
    if (count === 'missing') this.missingSince.set(queue, Date.now());
    else this.missingSince.delete(queue);
    return count;
  }

  /** AMQP counts only ready messages. This adds those that a look or a replay holds, so that no alert clears. */
  withHeld({ name, messageCount, consumerCount }: QueueStatus): number {
    const last = this.lastParked.get(name);
    const ownScan = this.host.poison.scans.stillParked(name);
    if (ownScan === undefined && messageCount === 0 && consumerCount > 0)
      return last && Date.now() - last.at < REMEMBER_PARKED_MS ? last.count : 0;
    const count = Math.max(messageCount, ownScan ?? 0);
    this.lastParked.set(name, { count, at: Date.now() });
    return count;
  }
}
