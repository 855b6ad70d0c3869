import { deferredIndexOf } from '../../broker/topology/side-queues.js';
import { Header, type IncomingMessage, type MessageHeaders } from '../../messages/message.js';
import { fitsShort } from '../../primitives/logging/text.js';

/**
 * Whether a message's `X-Original-` headers speak of `queue`. Our copies come back through the default exchange, `via`
 * or the queue's reject exchange. Through any other, the headers are someone else's.
 */
export function isOwnCopy(
  { exchange, routingKey }: IncomingMessage,
  headers: MessageHeaders,
  queue: string,
  via: string,
): boolean {
  const claimed = headers[Header.originalQueue];
  const cameDirectly = exchange === '' || exchange === via;
  if (claimed === undefined) return cameDirectly;
  if (claimed !== queue) return false;
  // A deferred message may have waited through a change of `via`.
  return (
    cameDirectly || exchange === rejectExchangeName(queue) || deferredIndexOf(queue, routingKey) !== undefined
  );
}

/** Whether a message's count of attempts and its failures are from `queue`, and still apply. */
export function isRetry(
  { routingKey }: IncomingMessage,
  headers: MessageHeaders,
  queue: string,
  isOwn: boolean,
): boolean {
  // Other libraries count in a header of the same name, but do not name the queue.
  if (headers[Header.originalQueue] !== queue) return false;
  // A parked message that someone has moved back as it is, say with a shovel, starts afresh like a replayed one.
  if (headers[Header.poisonReason] !== undefined) return false;
  // A wait queue that was made with another exchange sends its messages back through that, under the queue's name.
  return isOwn || routingKey === queue;
}

/**
 * Stored messages refer to this name, so it never changes. The name must not be one that an operator would choose: binding the
 * queue to its own dead-letter exchange would send dead letters round for ever.
 */
export const rejectExchangeName = (queue: string): string => `${queue}.warren-reject`;

/** What any instance must know about a message's earlier failures, besides their number. Times are in epoch milliseconds. */
export interface FailureHistory {
  readonly firstAt: number;
  /** When an instance last knew that the handler was failing, if the message's latest failure fell in that outage. */
  readonly outageAt?: number;
}

export function historyIn(headers: MessageHeaders): FailureHistory | undefined {
  const firstAt = timeIn(headers[Header.firstFailureTime]);
  return firstAt === undefined ? undefined : { firstAt, outageAt: timeIn(headers[Header.outageTime]) };
}

/** The headers of a copy. One whose value is `undefined` is left out. */
export function historyHeaders(history: FailureHistory | undefined): [string, string | undefined][] {
  const text = (time: number | undefined): string | undefined =>
    time === undefined ? undefined : new Date(time).toISOString();
  return [
    [Header.firstFailureTime, text(history?.firstAt)],
    [Header.outageTime, text(history?.outageAt)],
  ];
}

/** Any client may have written the header, so nonsense reads as no time. */
export function timeIn(value: unknown): number | undefined {
  const time =
    typeof value === 'string' && /^\d{4}-\d\d-\d\dT[\d:.]{8,12}Z$/.test(value) ? Date.parse(value) : NaN;
  return Number.isNaN(time) ? undefined : time;
}

export function nameIn(value: unknown): string | undefined {
  return typeof value === 'string' && fitsShort(value) ? value : undefined;
}

/** Reads a header that counts something. Any client may have written it, so nonsense reads as 0. */
export function countIn(value: unknown): number {
  const number = typeof value === 'string' && /^\d{1,15}$/.test(value) ? Number(value) : value;
  return typeof number === 'number' && Number.isInteger(number) && number > 0 && number < 2 ** 31
    ? number
    : 0;
}
