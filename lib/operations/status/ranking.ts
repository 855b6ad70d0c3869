import { findingsOf } from './findings.js';
import type { QueueReading, Status, WorkQueueStatus } from './status.js';

const RANK = { critical: 0, warning: 1, ok: 2 } as const;

type Ranked = Pick<WorkQueueStatus, 'severity'>;
const bySeverity = (a: Ranked, b: Ranked): number => RANK[a.severity] - RANK[b.severity];

/** Adds the findings that follow from the counts, and puts the worst first. */
export function statusOf(
  source: Status['source'],
  readings: readonly QueueReading[],
  notes: string[],
  now: number,
  alarms: Status['alarms'] = null,
): Status {
  const ranked = readings
    .map((reading) => {
      const { queue } = reading;
      const findings = [...findingsOf(reading, source, now), ...reading.findings].sort(bySeverity);
      const waitQueues = queue.waitQueues.toSorted((a, b) => a.delayMs - b.delayMs);
      const severity: WorkQueueStatus['severity'] = findings[0]?.severity ?? 'ok';
      return { queue: { ...queue, severity, waiting: sumOf(waitQueues), waitQueues }, findings };
    })
    .sort((a, b) => worstFirst(a.queue, b.queue));
  const findings = ranked.flatMap((item) => item.findings).sort(bySeverity);
  return {
    source,
    takenAt: new Date(now).toISOString(),
    needsAttention: Boolean(alarms?.length) || findings[0]?.severity === 'critical',
    queues: ranked.map(({ queue }) => queue),
    findings,
    alarms,
    notes,
  };
}

export const STREAM_COUNTS = { isStream: true, ready: null } as const;

/** A work queue's `ready` and `deferred`, from its own count and those of the deferred queues that exist. */
export function readyCounts(
  own: number | null,
  sides: readonly (number | null)[],
): Pick<WorkQueueStatus, 'ready' | 'deferred'> {
  if (sides.length === 0) return { ready: own };
  const deferred = sides.reduce<number>((sum, count) => sum + (count ?? 0), 0);
  return { ready: own === null ? null : own + deferred, deferred };
}

function sumOf(waitQueues: WorkQueueStatus['waitQueues']): number | null {
  if (waitQueues.some(({ messages }) => messages === null)) return null;
  return waitQueues.reduce((sum, { messages }) => sum + (messages ?? 0), 0);
}

function worstFirst(a: WorkQueueStatus, b: WorkQueueStatus): number {
  const more = (count: 'parked' | 'ready' | 'waiting'): number => (b[count] ?? 0) - (a[count] ?? 0);
  return bySeverity(a, b) || more('parked') || more('ready') || more('waiting') || (a.name < b.name ? -1 : 1);
}
