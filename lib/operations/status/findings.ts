import { printable } from '../../primitives/logging/text.js';
import { poisonQueueName } from '../../broker/topology/side-queues.js';
import { DEFAULT_TIMEOUT_MS } from '../../consuming/handlers/handler-builder.js';
import { describePause } from '../../consuming/subscriptions/stored-pauses.js';
import { stuckFindings } from './movement.js';
import type { Finding, QueueReading, Status } from './status.js';

/** A name as one word of a shell command, for the remedies that people paste. */
export function shellWord(name: string): string {
  // A control character is printed as an escape, which a shell reads only in this kind of quotes.
  if (printable(name) !== name) return `$'${printable(name.replace(/['\\]/g, '\\$&'))}'`;
  return /^[\w.:/@+=][\w.:/@+=-]*$/.test(name) ? name : `'${name.replaceAll("'", `'\\''`)}'`;
}

/** Whether nothing is ready because the consumers have taken it all. One message for each is only a long job. */
export const holdsBacklog = ({ ready, unacked, consumers }: QueueReading['queue']): boolean =>
  ready === 0 && (unacked ?? 0) > (consumers ?? Infinity);

/** What follows from a queue's counts, its pause and its movement, whichever source has read them. */
export function findingsOf(
  { queue, patienceMs = 0 }: QueueReading,
  source: Status['source'],
  now: number,
): Finding[] {
  const { name, stillSince, ready, unacked, consumers, paused } = queue;
  const isStill = stillSince !== undefined && consumers !== 0 && !paused;
  // Held messages may all be running, so they get the time that a handler may take.
  const backlog = holdsBacklog(queue)
    ? { waiting: unacked!, isHeld: true, patienceMs: Math.max(patienceMs, DEFAULT_TIMEOUT_MS) }
    : { waiting: ready ?? 0, patienceMs };
  const stuck = isStill ? stuckFindings({ queue: name, since: stillSince, ...backlog }, now) : [];
  return [...countFindings(queue), ...stuck, ...pauseFindings(queue, source, now)];
}

export const ALARMS_UNKNOWN = 'It is not known whether the broker has a resource alarm.';

export function missingQueue(name: string): Finding {
  const problem = `Queue "${name}" does not exist.`;
  const remedy =
    'Start its service, which declares it. If the service runs, check the vhost and read its log.';
  return { severity: 'critical', kind: 'missing', queue: name, on: name, problem, remedy };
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

/** The time that instances have to follow a pause, and that the management API needs to show it. */
const PAUSE_GRACE_MS = 15_000;
/** Over AMQP, an instance that has paused counts as a consumer until its handlers end. */
const FINISHING_MS = DEFAULT_TIMEOUT_MS;

export const MAY_BE_FINISHING =
  'An instance that has paused is counted until its running handlers end; only the management API tells it apart.';

export const PAUSE_IGNORED_REMEDY =
  'Stop or upgrade any instance of a release that does not know the stored pause, and any other client. ' +
  'An instance that cannot follow it has "ignoresPause" in its health. A frozen one, or one that is finishing ordered messages, stops by itself.';

function pauseFindings(
  { name, paused, consumers }: QueueReading['queue'],
  source: Status['source'],
  now: number,
): Finding[] {
  if (!paused) return [];
  const about = { queue: name, on: name };
  const remedy = `End the pause with: warren resume ${shellWord(name)}`;
  const pause: Finding = {
    ...about,
    severity: 'warning',
    kind: 'paused',
    problem: `${describePause(name, paused)}.`,
    remedy,
  };
  const pausedForMs = now - Date.parse(paused.at ?? '');
  if (!consumers || pausedForMs < PAUSE_GRACE_MS) return [pause];
  const severity = source === 'app' && pausedForMs < PAUSE_GRACE_MS + FINISHING_MS ? 'warning' : 'critical';
  const advice = source === 'app' ? `${MAY_BE_FINISHING} ${PAUSE_IGNORED_REMEDY}` : PAUSE_IGNORED_REMEDY;
  const problem = `"${name}" is paused, but still has ${consumers === 1 ? '1 consumer' : `${consumers} consumers`}.`;
  return [pause, { ...about, severity, kind: 'pause-ignored', problem, remedy: advice }];
}

const WHY_NO_CONSUMER =
  'The broker does not tell why. Start its service, or read its health if it runs: a consumer leaves its queue for an open circuit breaker, a long wait for a limit, or a pause of its own.';

function countFindings({
  name,
  consumers,
  paused,
  ready,
  parked,
  poisonQueue,
  stillSince,
  handlers,
}: QueueReading['queue']): Finding[] {
  const findings: Finding[] = [];
  const messages = (count: number): string => (count === 1 ? '1 message is' : `${count} messages are`);
  if (parked && poisonQueue !== null) {
    const location = poisonQueue === poisonQueueName(name) ? '' : ` --poison-queue ${shellWord(poisonQueue)}`;
    const problem = `${messages(parked)} parked in "${poisonQueue}".`;
    const remedy = `See why with: warren poison list ${shellWord(name)}${location}`;
    findings.push({ severity: 'critical', kind: 'parked', queue: name, on: poisonQueue, problem, remedy });
  }
  if (ready && consumers === 0 && !paused) {
    const problem = `${messages(ready)} ready in "${name}", which has no consumer now.`;
    // Without an app, a poison queue with a name of its own looks the same once its services have stopped.
    const mayBePoison = handlers.length === 0 && poisonQueue === null;
    const remedy = `${WHY_NO_CONSUMER}${mayBePoison ? ' If this is a poison queue, --app shows it under its work queues.' : ''}`;
    const since = stillSince !== undefined && { since: stillSince };
    findings.push({
      severity: 'critical',
      kind: 'no-consumer',
      queue: name,
      on: name,
      problem,
      remedy,
      ...since,
    });
  }
  return findings;
}
