import { Header } from '../../messages/header-names.js';
import type { MessageHeaders } from '../../messages/message.js';

/** What a retried copy says about its way so far. On another message these would spend attempts or pick the handler. */
const HISTORY_HEADERS = [
  Header.republishCount,
  Header.firstFailureTime,
  Header.outageTime,
  Header.originalQueue,
  Header.originalExchange,
  Header.originalRoutingKey,
  Header.originalUserId,
  Header.originalDeath,
  Header.probeCount,
  Header.crashSuspect,
  Header.crashCount,
  Header.versionWaitMs,
];

/** What a pass through a wait queue leaves. The broker can take these for a cycle, and then drops the message. */
const WAIT_HEADERS = /^x-(death$|(first|last)-death-)/;
const WAIT_QUEUE = /\.wait\.\d+$/;

/**
 * Makes a new message start afresh when a handler passes `ctx.headers` on. A parked message keeps its history, which
 * tells where it belongs and spends no attempt. It changes `headers`, and returns them.
 */
export function dropHistory(headers: MessageHeaders): MessageHeaders {
  const diedIn = headers['x-first-death-queue'];
  if (typeof diedIn === 'string' && WAIT_QUEUE.test(diedIn))
    for (const name of Object.keys(headers)) if (WAIT_HEADERS.test(name)) delete headers[name];
  if (headers[Header.dueTime] !== undefined) delete headers[Header.dueTime];
  if (headers[Header.deliveryCount] !== undefined) delete headers[Header.deliveryCount];
  if (headers[Header.originalQueue] === undefined || headers[Header.poisonReason] !== undefined)
    return headers;
  for (const name of HISTORY_HEADERS) delete headers[name];
  return headers;
}
