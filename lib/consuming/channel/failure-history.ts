import { Header } from '../../messages/header-names.js';
import type { MessageHeaders } from '../../messages/message.js';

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
function timeIn(value: unknown): number | undefined {
  const time =
    typeof value === 'string' && /^\d{4}-\d\d-\d\dT[\d:.]{8,12}Z$/.test(value) ? Date.parse(value) : NaN;
  return Number.isNaN(time) ? undefined : time;
}
