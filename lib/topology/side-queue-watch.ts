import { performance } from 'node:perf_hooks';
import type { ChannelLender } from '../connection/channel-lender.js';
import type { Notify } from '../notices/notice.js';
import { isBrokerReply } from '../transport/broker-reply.js';
import type { QueueDeclaration } from './declaration.js';

interface Watched {
  readonly queue: string;
  readonly role: 'wait' | 'poison';
  /** When the last message that we put there is due to leave. For a poison queue, never. */
  emptyAt: number;
  /** The checks since the queue was last used. */
  checks: number;
  timer?: NodeJS.Timeout;
}

const FIRST_CHECK_MS = 5000;
const MAX_PAUSE_MS = 600_000;
/** About a week. After that, the loss of a queue is noticed when the queue is next used or declared. */
const MAX_CHECKS = 1000;

/**
 * Reports a wait or poison queue that disappears while it may hold our messages. Such a queue has no consumer, so a
 * policy with `expires` deletes it with all that it holds, and the broker tells nobody.
 */
export class SideQueueWatch {
  private readonly watched = new Map<string, Watched>();

  constructor(
    private readonly channels: ChannelLender,
    private readonly notify: Notify,
  ) {
    channels.connection.changes$.subscribe((change) => {
      if (change === 'closed') for (const key of this.watched.keys()) this.stopWatching(key);
    });
  }

  isWatching(key: string): boolean {
    return this.watched.has(key);
  }

  /** The broker has confirmed a message for this queue. */
  used({ key, spec, role }: QueueDeclaration): void {
    if (!role || this.channels.connection.closedBecause !== undefined) return;
    const entry = this.watched.get(key) ?? { queue: spec.name, role, emptyAt: 0, checks: 0 };
    this.watched.set(key, entry);
    entry.emptyAt = role === 'wait' ? performance.now() + Number(spec.arguments['x-message-ttl']) : Infinity;
    if (entry.timer && entry.checks === 0) return;
    entry.checks = 0;
    this.checkLater(key, entry);
  }

  vanished(key: string): void {
    const entry = this.watched.get(key);
    this.stopWatching(key);
    if (entry) this.notify({ type: 'queue-vanished', queue: entry.queue, kind: entry.role });
  }

  stopWatching(key: string): void {
    clearTimeout(this.watched.get(key)?.timer);
    this.watched.delete(key);
  }

  private checkLater(key: string, entry: Watched): void {
    clearTimeout(entry.timer);
    const pauseMs = Math.min(FIRST_CHECK_MS * 2 ** entry.checks, MAX_PAUSE_MS);
    entry.timer = setTimeout(() => void this.check(key, entry), pauseMs).unref();
  }

  private async check(key: string, entry: Watched): Promise<void> {
    const startedAt = performance.now();
    const checks = ++entry.checks;
    const found = await this.channels
      .lend((channel) => channel.checkQueue(entry.queue))
      .then(
        () => 'present',
        (error: unknown) => (isBrokerReply(error, 'missing') ? 'missing' : 'unknown'),
      );
    if (this.watched.get(key) !== entry) return;
    if (found === 'missing') this.vanished(key);
    else if (found === 'present' && startedAt > entry.emptyAt) this.stopWatching(key);
    else if (entry.checks === checks && checks < MAX_CHECKS) this.checkLater(key, entry);
  }
}
