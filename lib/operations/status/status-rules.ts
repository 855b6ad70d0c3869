import { poisonQueueName } from '../../broker/topology/side-queues.js';
import type { Finding, Status, WaitQueueStatus, WorkQueueStatus } from './status.js';

/** A work queue as one source has read it, before it is ranked. */
export interface QueueReading {
  readonly queue: Omit<WorkQueueStatus, 'severity' | 'waiting'>;
  /** What only that source can find. */
  readonly findings: readonly Finding[];
}

const RANK = { critical: 0, warning: 1, ok: 2 } as const;

type Ranked = Pick<WorkQueueStatus, 'severity'>;
const bySeverity = (a: Ranked, b: Ranked): number => RANK[a.severity] - RANK[b.severity];

/** A name as one word of a shell command, for the remedies that people paste. */
function shellWord(name: string): string {
  return /^[\w.:/@+=][\w.:/@+=-]*$/.test(name) ? name : `'${name.replaceAll("'", `'\\''`)}'`;
}

/** Adds the findings that follow from the counts, and puts the worst first. */
export function statusOf(
  source: Status['source'],
  readings: readonly QueueReading[],
  notes: string[],
): Status {
  const ranked = readings
    .map(({ queue, findings: own }) => {
      const findings = [...countFindings(queue), ...own].sort(bySeverity);
      const waitQueues = queue.waitQueues.toSorted((a, b) => a.delayMs - b.delayMs);
      const severity: WorkQueueStatus['severity'] = findings[0]?.severity ?? 'ok';
      return { queue: { ...queue, severity, waiting: sumOf(waitQueues), waitQueues }, findings };
    })
    .sort((a, b) => worstFirst(a.queue, b.queue));
  const findings = ranked.flatMap((item) => item.findings).sort(bySeverity);
  return {
    source,
    takenAt: new Date().toISOString(),
    needsAttention: findings[0]?.severity === 'critical',
    queues: ranked.map(({ queue }) => queue),
    findings,
    notes,
  };
}

function sumOf(waitQueues: readonly WaitQueueStatus[]): number | null {
  if (waitQueues.some(({ messages }) => messages === null)) return null;
  return waitQueues.reduce((sum, { messages }) => sum + (messages ?? 0), 0);
}

function worstFirst(a: WorkQueueStatus, b: WorkQueueStatus): number {
  const more = (count: 'parked' | 'ready' | 'waiting'): number => (b[count] ?? 0) - (a[count] ?? 0);
  return bySeverity(a, b) || more('parked') || more('ready') || more('waiting') || (a.name < b.name ? -1 : 1);
}

export function missingQueue(name: string): Finding {
  return {
    severity: 'critical',
    kind: 'missing',
    queue: name,
    on: name,
    problem: `Queue "${name}" does not exist.`,
    remedy: 'Start its service, which declares it. If the service runs, check the vhost and read its log.',
  };
}

/** `instances` is the number of consumers of the queue's failing flag. */
export function failingHandler(queue: string, instances: number | undefined): Finding[] {
  if (!instances) return [];
  const where = instances === 1 ? '1 instance' : `${instances} instances`;
  const problem = `A handler of "${queue}" is failing on every message, in ${where}.`;
  const remedy =
    'Check what the handler depends on. The log of its service has the error, in a line with "is failing".';
  return [{ severity: 'critical', kind: 'failing', queue, on: queue, problem, remedy }];
}

function countFindings({ name, consumers, ready, parked, poisonQueue }: QueueReading['queue']): Finding[] {
  const findings: Finding[] = [];
  const messages = (count: number): string => (count === 1 ? '1 message is' : `${count} messages are`);
  if (parked && poisonQueue !== null) {
    const location = poisonQueue === poisonQueueName(name) ? '' : ` --poison-queue ${shellWord(poisonQueue)}`;
    findings.push({
      severity: 'critical',
      kind: 'parked',
      queue: name,
      on: poisonQueue,
      problem: `${messages(parked)} parked in "${poisonQueue}".`,
      remedy: `See why with: warren poison list ${shellWord(name)}${location}`,
    });
  }
  if (ready && consumers === 0) {
    findings.push({
      severity: 'critical',
      kind: 'no-consumer',
      queue: name,
      on: name,
      problem: `${messages(ready)} ready in "${name}", which has no consumer.`,
      remedy:
        "Start its service, or read that service's health. Delete the queue if nothing uses it any more.",
    });
  }
  return findings;
}
