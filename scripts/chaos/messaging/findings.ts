import type { Stories, Story } from './story.js';
import { isRequest, type Kind, mustBeParked, mustBeRejected } from './workload.js';

/** How late a timer may fire on a machine that also runs the brokers. */
export const DEADLINE_SLACK_MS = 2000;
/** A fault duplicates a message once or twice, and few faults meet the same message. */
export const MAX_ENDINGS = 25;
/** Leaves room for retries, replays and some seconds of requeueing. */
export const MAX_RUNS = 500;
/** The library parks a message as `crash-loop` only after this many deaths of a worker that ran it. */
const DEATHS_FOR_A_CRASH_LOOP = 3;

/** What each message's own story shows. The lists hold the numbers of the messages concerned. */
export class MessageFindings {
  published: number = 0;
  confirmed: number = 0;
  /** Publishes that failed with `maybeDelivered: false`, and those that failed otherwise. */
  refused: number = 0;
  unknown: number = 0;
  /** Of the confirmed. One that was both handled and parked counts as handled. */
  handled: number = 0;
  parked: number = 0;
  deadLettered: number = 0;
  calls: number = 0;
  answered: number = 0;
  /** Failed publishes and calls, by their error code. */
  readonly failures: Record<string, number> = {};
  worstOverrunMs: number = 0;
  mostEndings: number = 0;
  readonly duplicated: number[] = [];
  /** Healthy messages that were running whenever their worker died, and were parked for that. */
  readonly mistakenForKillers: number[] = [];

  readonly lost: number[] = [];
  readonly phantom: number[] = [];
  readonly hung: number[] = [];
  /** Still in a work or wait queue at the end, handled or not. */
  readonly leftInQueue: number[] = [];
  /** Parked or dead-lettered, though the handler did not ask for that. */
  readonly wronglyGivenUp: number[] = [];
  readonly misrouted: number[] = [];
  readonly repeated: number[] = [];
}

export interface Findings extends MessageFindings {
  readonly outOfOrder: number[];
  readonly silentStalls: Kind[];
  readonly outlived: number[];
  readonly notExported: number[];
}

export function judge(stories: Stories, workerDeaths: number): Pick<Findings, keyof MessageFindings> {
  const all = new MessageFindings();
  for (const [n, story] of stories) {
    if (!story.sent || story.isFalse || (story.hasAppeared && story.end === 'refused')) all.phantom.push(n);
    if (!story.sent) continue;
    findFaults(all, n, story, story.sent);
    count(all, story, story.sent.kind);
  }
  if (all.mistakenForKillers.length * DEATHS_FOR_A_CRASH_LOOP > workerDeaths)
    for (const n of all.mistakenForKillers.splice(0)) all.wronglyGivenUp.push(n);
  return all;
}

function findFaults(all: MessageFindings, n: number, story: Story, sent: NonNullable<Story['sent']>): void {
  const { end, endings, found, firstRun } = story;
  const overrunMs = story.endedAt - sent.at - sent.timeoutMs;
  if (overrunMs > DEADLINE_SLACK_MS) all.hung.push(n);
  if (end) all.worstOverrunMs = Math.max(all.worstOverrunMs, overrunMs);

  if (found.queued > 0) all.leftInQueue.push(n);
  else if (end === 'resolved' && endings === 0 && !isRequest(sent.kind)) all.lost.push(n);
  if (story.ranInSeveralHandlers || (firstRun && firstRun.kind !== sent.kind)) all.misrouted.push(n);
  if (endings > 1) all.duplicated.push(n);
  if (endings > MAX_ENDINGS || story.runs > MAX_RUNS) all.repeated.push(n);
  all.mostEndings = Math.max(all.mostEndings, endings);

  // A rejected message may be parked when the library cannot restore its routing key.
  if (mustBeRejected(sent.fate)) return;
  const isWronglyParked = !mustBeParked(sent.fate) && found.parked > story.parkedAsCrashLoop;
  if (isWronglyParked || found['dead-lettered'] > 0) all.wronglyGivenUp.push(n);
  else if (!mustBeParked(sent.fate) && found.parked > 0) all.mistakenForKillers.push(n);
}

function count(all: MessageFindings, { end, errorCode, handled, found }: Story, kind: Kind): void {
  const failure = errorCode && `${isRequest(kind) ? 'Calls' : 'Publishes'} that failed with \`${errorCode}\``;
  if (failure) all.failures[failure] = (all.failures[failure] ?? 0) + 1;
  if (isRequest(kind)) {
    all.calls++;
    if (end === 'resolved') all.answered++;
    return;
  }
  all.published++;
  if (end) all[end === 'resolved' ? 'confirmed' : end]++;
  if (end !== 'resolved') return;
  if (handled > 0) all.handled++;
  else if (found.parked > 0) all.parked++;
  else if (found['dead-lettered'] > 0) all.deadLettered++;
}
