import type { Finding, WorkQueueStatus } from './status.js';
import { duration, number } from './wording.js';

// Whether a queue's work is moving. The page bundles this file too.

/** A backlog that has not moved for this long is a warning. */
export const STILL_MS = 30_000;
/** After this long it is critical. */
const STUCK_MS = 120_000;

interface Standstill {
  readonly queue: string;
  /** How many messages wait for a handler. */
  readonly waiting: number;
  /** Consumers have taken those messages, and may be handling them. */
  readonly isHeld?: boolean;
  /** An ISO 8601 time. */
  readonly since: string;
  /** How long the app's options let the queue go without finishing a message. */
  readonly patienceMs?: number;
  /** The handlers that were seen, when it was seen in one instance and not on the broker. */
  readonly handlers?: readonly string[];
}

export function stuckFindings(
  { queue, waiting, isHeld, since, patienceMs = 0, handlers }: Standstill,
  now: number,
): Finding[] {
  const stillMs = now - Date.parse(since) - patienceMs;
  if (waiting === 0 || stillMs < STILL_MS) return [];
  const who = handlers
    ? `The consumer ${handlers.join(', ')} finishes`
    : `The consumers of "${queue}" finish`;
  const verb = isHeld ? 'are unacked' : waiting === 1 ? 'waits' : 'wait';
  const problem = `${who} no message, while ${number(waiting)} ${verb}.`;
  const remedy = `Check what the handler waits for. If a message may take this long, raise the handler's timeoutMs${handlers ? '' : ' and give --app'}.`;
  const severity = stillMs < STUCK_MS ? 'warning' : 'critical';
  return [{ severity, kind: 'stuck', queue, on: queue, since, problem, remedy }];
}

/** A queue's trend in a few words. `stuckSince` is from its problem, if it has one of the kind `stuck`. */
export function trendText(
  { ready, waiting, trend, consumers, paused, stillSince, isStream }: WorkQueueStatus,
  stuckSince: string | undefined,
  now: number,
): string {
  const since = stuckSince ?? (consumers === 0 && !paused ? stillSince : undefined);
  // One instance can be stuck while another works the backlog off.
  const isFalling = stillSince === undefined && (trend?.change ?? 0) < 0;
  if (since !== undefined && !isFalling) return `stuck for ${lasted(since, now)}`;
  if (isStream) return 'a stream';
  if (ready === 0) return waiting ? 'none ready' : 'no backlog';
  if (ready === null || !trend) return 'not known';
  const { change, overMs } = trend;
  if (change === 0) return `level for ${duration(overMs)}`;
  return `${change > 0 ? 'up' : 'down'} ${number(Math.abs(change))} in ${duration(overMs)}`;
}

/** How long ago an ISO 8601 time was, in words. */
export const lasted = (since: string, now: number): string =>
  duration(Math.max(Math.floor((now - Date.parse(since)) / 1000), 1) * 1000);
