import type { WorkQueueStatus } from './status.js';

/** The management API's samples of one figure, newest first. */
export type Samples = readonly { readonly sample: number; readonly timestamp: number }[];

export interface QueueHistory {
  readonly ready: Samples;
  readonly unacked: Samples;
  /** Running totals: of acks, and of deliveries. A queue that has had none has no samples. */
  readonly progress: readonly Samples[];
}

const TREND_MS = 60_000;

/** The time of the oldest sample from which `isCalm` holds for every step until the newest. */
function calmSince(samples: Samples, isCalm: (older: number, newer: number) => boolean): number {
  const broken = samples.findIndex((older, at) => at > 0 && !isCalm(older.sample, samples[at - 1]!.sample));
  return samples.at(broken < 0 ? -1 : broken - 1)?.timestamp ?? -Infinity;
}

/** The samples bear the broker's time, so only their distances are used. */
export function movementOf(
  { ready, unacked, progress }: QueueHistory,
  now: number,
): Pick<WorkQueueStatus, 'trend' | 'stillSince'> {
  const [newest] = ready;
  const earlier = ready.findLast(({ timestamp }) => newest!.timestamp - timestamp <= TREND_MS);
  if (!newest || !earlier || earlier === newest) return {};
  const trend = { change: newest.sample - earlier.sample, overMs: newest.timestamp - earlier.timestamp };
  // A hung consumer may have taken the whole backlog.
  const backlog = newest.sample === 0 && unacked.length > 0 ? unacked : ready;
  const stillFrom = Math.max(
    calmSince(backlog, (older, newer) => older > 0 && older <= newer),
    ...progress.map((total) => calmSince(total, (older, newer) => older === newer)),
  );
  // The newest sample is stamped with the end of its interval, which has not come yet.
  const stillMs = ready[1]!.timestamp - stillFrom;
  return stillMs > 0 ? { trend, stillSince: new Date(now - stillMs).toISOString() } : { trend };
}
