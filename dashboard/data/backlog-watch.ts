import type { ConsumerReport } from '../../lib/operations/status/instance-report.js';
import { STILL_MS } from '../../lib/operations/status/movement.js';
import type { Queue } from './depth-history.js';

const TREND_MS = 60_000;
/** A browser slows the timers of a hidden tab to one a minute. After a longer gap, the page has not been watching. */
const MAX_GAP_MS = 90_000;

/** What the polls show of one queue's backlog. Over AMQP, the broker keeps no history. */
export class BacklogWatch {
  /** Oldest first. */
  private samples: { readonly at: number; readonly ready: number }[] = [];
  private started: number = 0;
  private stillFrom: number = 0;

  /**
   * Gives the queue with its trend. `unfallenSince` is set once its backlog has not fallen for long, and no handler
   * was seen to start. A consumer that the page does not see may still be at work.
   */
  record(
    queue: Queue,
    consumers: readonly ConsumerReport[],
    now: number,
  ): Queue & { readonly unfallenSince?: string } {
    const { ready } = queue;
    if (ready === null || now - (this.samples.at(-1)?.at ?? now) > MAX_GAP_MS) this.samples = [];
    if (ready === null) return queue;
    const last = this.samples.at(-1);
    const started = consumers.reduce((sum, consumer) => sum + consumer.started, 0);
    if (!last?.ready || ready < last.ready || started !== this.started || queue.paused) this.stillFrom = now;
    this.started = started;
    this.samples.push({ at: now, ready });
    while (now - (this.samples[1]?.at ?? now) >= TREND_MS) this.samples.shift();

    const first = this.samples[0]!;
    if (queue.trend || ready === 0 || now - first.at < 1000) return queue;
    const trend = { change: ready - first.ready, overMs: Math.round((now - first.at) / 1000) * 1000 };
    const patienceMs = Math.max(0, ...consumers.map((consumer) => consumer.patienceMs));
    if (now - this.stillFrom < STILL_MS + patienceMs) return { ...queue, trend };
    const since = new Date(this.stillFrom).toISOString();
    return queue.consumers === 0
      ? { ...queue, trend, stillSince: since }
      : { ...queue, trend, unfallenSince: since };
  }
}
