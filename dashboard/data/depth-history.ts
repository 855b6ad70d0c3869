import type { WorkQueueStatus } from '../../lib/operations/status/status.js';
import type { QueueName } from './address.js';

export type Queue = WorkQueueStatus & QueueName;
export type Depth = 'ready' | 'waiting' | 'parked';
export type Series = Record<Depth, (number | null)[]> & { readonly seconds: number[] };

const DEPTHS: readonly Depth[] = ['ready', 'waiting', 'parked'];
/** Half an hour of polls. */
const MAX_SAMPLES = 600;

const emptySeries = (): Series => ({ seconds: [], ready: [], waiting: [], parked: [] });
export const keyOf = ({ connection, name }: QueueName): string => JSON.stringify([connection, name]);

/** The sum over these queues, or `null` if none could be counted. A shared poison queue counts once. */
export function totalOf(queues: readonly Queue[], depth: Depth): number | null {
  const counts = new Map<string, number>();
  for (const queue of queues) {
    const name = depth === 'parked' ? (queue.poisonQueue ?? queue.name) : queue.name;
    if (queue[depth] !== null) counts.set(keyOf({ ...queue, name }), queue[depth]);
  }
  return counts.size === 0 ? null : [...counts.values()].reduce((sum, count) => sum + count, 0);
}

function append(series: Series, seconds: number, read: (depth: Depth) => number | null): Series {
  series.seconds.push(seconds);
  for (const depth of DEPTHS) series[depth].push(read(depth));
  if (series.seconds.length > MAX_SAMPLES) for (const column of Object.values(series)) column.shift();
  return series;
}

/** The depths since the page was opened. The server keeps no history. */
export class DepthHistory {
  readonly total: Series = emptySeries();
  private byQueue = new Map<string, Series>();

  /** `isComplete` is false when a broker could not be asked, which leaves a gap. */
  record(queues: readonly Queue[], isComplete: boolean): void {
    const seconds = Date.now() / 1000;
    append(this.total, seconds, (depth) => (isComplete ? totalOf(queues, depth) : null));
    this.byQueue = new Map(
      queues.map((queue) => [
        keyOf(queue),
        append(this.of(queue), seconds, (depth) => (isComplete ? queue[depth] : null)),
      ]),
    );
  }

  of(queue: QueueName): Series {
    return this.byQueue.get(keyOf(queue)) ?? emptySeries();
  }
}
