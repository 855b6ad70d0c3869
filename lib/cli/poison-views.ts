import { isUtf8 } from 'node:buffer';
import { decompress } from '../codecs/content-encoding.js';
import { describeRoute } from '../message/message.js';
import { exportedContent } from '../poison/export-line.js';
import type { ParkedMessage } from '../poison/parked-message.js';
import type { PoisonGroup } from '../poison/poison-groups.js';
import type { PoisonResult } from '../poison/poison-options.js';
import { age } from './option-values.js';
import { counted, table } from './terminal.js';

const MAX_ERROR_SHOWN = 200;
const MAX_BODY_SHOWN = 4096;
const MAX_UNPACKED_BYTES = 16 * 1024 * 1024;

const cut = (text: string, length: number): string =>
  text.length > length ? `${text.slice(0, length)}… (--json has all of it)` : text;

export function groupLines(groups: readonly PoisonGroup[]): string[] {
  if (groups.length === 0) return [];
  const rows = groups.map(({ count, reason, oldest, newest, error = '-' }) => [
    String(count),
    cut(reason, 40),
    age(oldest),
    age(newest),
    cut(error, MAX_ERROR_SHOWN),
  ]);
  return [...table([['COUNT', 'REASON', 'OLDEST', 'NEWEST', 'ERROR'], ...rows]), ''];
}

export function messageLines(message: ParkedMessage): string[] {
  const { messageId, queue, exchange, routingKey = '', reason, error, parkedAt } = message;
  const { headers = {}, ...properties } =
    exportedContent({ ...message, body: Buffer.alloc(0) }).properties ?? {};
  const shownAbove = /^X-(Poison-(Reason|Error)|Discarded-Time|Original-(Queue|Exchange|Routing-Key))$/;
  const otherHeaders = Object.entries(headers).filter(([name]) => !shownAbove.test(name));
  const rows = Object.entries({
    id: messageId ?? '-',
    reason,
    error,
    parked: parkedAt && `${parkedAt.toISOString()} (${age(parkedAt)} ago)`,
    'failed in': queue,
    'sent to': exchange === undefined ? undefined : describeRoute({ exchange, routingKey }),
    properties: JSON.stringify({ ...properties, messageId: undefined }),
    headers: JSON.stringify(Object.fromEntries(otherHeaders)),
    body: bodyText(message),
  });
  return [...table(rows.filter((row): row is [string, string] => row[1] !== undefined)), ''];
}

function bodyText({ body, properties: { contentEncoding = '' } }: ParkedMessage): string {
  let bytes = body;
  try {
    ({ bytes } = decompress(body, contentEncoding, MAX_UNPACKED_BYTES));
  } catch {
    // That it does not unpack may be why it is here, so it is shown as it is.
  }
  const text = isUtf8(bytes) ? bytes.toString() : `${bytes.length} bytes, base64 ${bytes.toString('base64')}`;
  return cut(text, MAX_BODY_SHOWN);
}

export function messageJson(message: ParkedMessage): object {
  return { ...message, ...exportedContent(message) };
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
