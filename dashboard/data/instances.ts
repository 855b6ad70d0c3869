import type { ConnectionOverview, Overview, Reading } from '../../lib/operations/dashboard/protocol.js';
import type { Status, WorkQueueStatus } from '../../lib/operations/status/status.js';

/** Behind a balancer that chooses by chance, a running instance misses so many turns once in 160,000 times. */
const MISSED_TURNS = 12;

/**
 * The last answer of each instance behind this address. Any of them may answer a poll, and each knows only its own
 * consumers and connections, so the page shows them all together.
 */
export class Instances {
  /** Newest first. */
  private latest: { readonly overview: Overview; readonly turn: number }[] = [];
  private turn: number = 0;

  get answers(): Overview[] {
    return this.latest.map(({ overview }) => overview);
  }

  /** Returns the function that says whether each instance has answered since. */
  beginRound(): () => boolean {
    const { turn: before } = this;
    return () => this.turn > before && this.latest.every(({ turn }) => turn > before);
  }

  add(overview: Overview): void {
    const forgetBefore = ++this.turn - MISSED_TURNS * this.latest.length;
    const others = this.latest.filter(
      (one) => one.overview.instance !== overview.instance && one.turn > forgetBefore,
    );
    this.latest = [{ overview, turn: this.turn }, ...others];
  }

  /** The newest answer, with what only the others could read or are running. */
  merged(): Overview {
    const { answers } = this;
    const all = answers.flatMap(({ connections }) => connections);
    const names = [...new Set(all.map(({ name }) => name))];
    const connections = names.map((name) => mergeConnection(all.filter((one) => one.name === name)));
    return { ...answers[0]!, connections, running: answers.flatMap(({ running }) => running) };
  }
}

const firstRead = <T>(readings: readonly (Reading<T> | undefined)[]): Reading<T> | undefined =>
  readings.find((reading) => reading?.value) ?? readings.find(Boolean);

function mergeConnection(all: readonly ConnectionOverview[]): ConnectionOverview {
  const newest = all[0]!;
  const statuses = all.flatMap(({ status }) => status.value ?? []);
  return {
    ...newest,
    status: statuses.length > 0 ? { value: statuses.reduce(mergeStatus) } : newest.status,
    outbox: firstRead(all.map(({ outbox }) => outbox)),
    recurring: firstRead(all.map(({ recurring }) => recurring)),
    sagas: [...new Set(all.flatMap(({ sagas }) => sagas))].sort(),
  };
}

/**
 * During a deploy, instances consume different queues. And an instance does not look for a missing side queue at each
 * poll, so another may have found one that it has not.
 */
function mergeStatus(newer: Status, older: Status): Status {
  const own = new Map(newer.queues.map((queue) => [queue.name, queue]));
  const others = new Map(older.queues.map((queue) => [queue.name, queue]));
  const failing = new Set(newer.findings.filter(({ kind }) => kind === 'failing').map(({ queue }) => queue));
  const unseen = older.findings.filter(({ kind, queue }) => {
    if (kind === 'failing') return !failing.has(queue);
    return !own.has(queue) || (kind === 'parked' && own.get(queue)?.isPoisonQueueMissing);
  });
  return {
    ...newer,
    queues: [
      ...newer.queues.map((queue) => mergeQueue(queue, others.get(queue.name) ?? queue)),
      ...older.queues.filter(({ name }) => !own.has(name)),
    ],
    findings: [...newer.findings, ...unseen],
    alarms: newer.alarms ?? older.alarms,
  };
}

function mergeQueue(newer: WorkQueueStatus, older: WorkQueueStatus): WorkQueueStatus {
  const unseen = older.waitQueues.filter(({ name }) => !newer.waitQueues.some((wait) => wait.name === name));
  const { parked, isPoisonQueueMissing } = newer.isPoisonQueueMissing ? older : newer;
  return {
    ...newer,
    parked,
    isPoisonQueueMissing,
    standby: newer.standby ?? older.standby,
    waiting:
      newer.waiting === null
        ? null
        : unseen.reduce((sum, { messages }) => sum + (messages ?? 0), newer.waiting),
    waitQueues: [...newer.waitQueues, ...unseen].sort((a, b) => a.delayMs - b.delayMs),
  };
}
