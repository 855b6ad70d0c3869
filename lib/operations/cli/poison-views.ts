import { describeRoute } from '../../messages/message.js';
import { exportedContent, exportedProperties } from '../../poison/export-line.js';
import { causeOf, failureDetails, fingerprintOf, type ParkedMessage } from '../../poison/parked-message.js';
import {
  type ParkedMessageView,
  type PoisonCause,
  type PoisonGroup,
  viewOf,
} from '../../poison/parked-views.js';
import type { PoisonResult } from '../../poison/poison-options.js';
import type { Redactor } from '../../primitives/logging/redactor.js';
import { UNIT_MS } from './option-values.js';
import { counted, table } from './invocation.js';

const MAX_ERROR_SHOWN = 200;
const CUT_NOTE = '… (--json has all of it)';

const cut = (text: string, length: number): string =>
  text.length > length ? text.slice(0, length) + CUT_NOTE : text;

function age(date: Date | undefined, now: number): string {
  if (!date) return '-';
  const ageMs = Math.max(now - date.getTime(), 0);
  const [unit, unitMs] = Object.entries(UNIT_MS).findLast(([, size]) => ageMs >= 2 * size) ?? ['s', 1000];
  return `${Math.floor(ageMs / unitMs)}${unit}`;
}

export function causeLines(
  { causes, groups }: { causes: PoisonCause[]; groups: PoisonGroup[] },
  now: number,
): string[] {
  if (causes.length === 0) return [];
  const rows = causes.map(({ count, reason, oldest, newest, pattern, example }) => {
    // Where every message has the same error, its ids and numbers are worth seeing.
    const isUniform = groups.some(
      (group) => group.count === count && group.reason === reason && group.error === example,
    );
    const error = (isUniform || count === 1 ? example : pattern) ?? '-';
    return [String(count), cut(reason, 40), age(oldest, now), age(newest, now), cut(error, MAX_ERROR_SHOWN)];
  });
  return [...table([['COUNT', 'REASON', 'OLDEST', 'NEWEST', 'ERROR'], ...rows]), ''];
}

export function messageLines(view: ParkedMessageView, now: number): string[] {
  const { exchange, routingKey = '', parkedAt } = view;
  const { headers = {}, ...properties } = view.properties;
  const body = view.encoding === 'utf8' ? view.body : `${view.bodyBytes} bytes, base64 ${view.body}`;
  const frames = view.stack?.split('\n').map((frame) => frame.trim()) ?? [];
  const rows: [string, string | undefined][] = [
    ['id', view.messageId ?? '-'],
    ['fingerprint', view.fingerprint],
    ['reason', view.reason],
    ['error', view.error],
    ['error class', view.errorClass],
    ...view.errorCauses.map((cause): [string, string] => ['caused by', cause]),
    ...frames.map((frame, index): [string, string] => [index === 0 ? 'stack' : '', frame]),
    ['handler', view.handler],
    ['parked', parkedAt && `${parkedAt} (${age(new Date(parkedAt), now)} ago)`],
    ['failed in', view.queue],
    ['sent to', exchange === undefined ? undefined : describeRoute({ exchange, routingKey })],
    ['properties', JSON.stringify({ ...properties, messageId: undefined })],
    ['headers', JSON.stringify(headers)],
    ['body', view.isTruncated ? body + CUT_NOTE : body],
  ];
  return [...table(rows.filter((row): row is [string, string] => row[1] !== undefined)), ''];
}

/** A message in which nothing is masked keeps its body as it is stored, compressed or not. */
export function messageJson(message: ParkedMessage, redactor: Redactor | undefined): object {
  const identity = { fingerprint: fingerprintOf(message), cause: causeOf(message).id };
  const whole = { ...message, ...exportedContent(message), ...identity, ...failureDetails(message) };
  if (!redactor) return whole;
  const { routingKey, error, errorCauses, stack, properties, ...view } = viewOf(message, Infinity, redactor);
  const { headers } = exportedProperties({ headers: redactor.data(message.properties.headers) });
  const body = view.isMasked && { body: view.body, encoding: view.encoding };
  const masked = { routingKey, error, errorCauses, stack, properties: { ...properties, headers }, ...body };
  return { ...whole, ...masked, isMasked: view.isMasked };
}

/** `sentence` gets the count in words, such as "2 messages". */
export function summary(result: PoisonResult, sentence: (messages: string) => string): string[] {
  const { count, skipped, foreign } = result;
  return [
    sentence(counted(count, 'message')),
    ...(skipped > 0 ? [`Passed over by the filters or the limit: ${skipped}.`] : []),
    ...(foreign > 0
      ? [`Left alone, since they are not known to have failed in this queue: ${foreign}.`]
      : []),
  ];
}
