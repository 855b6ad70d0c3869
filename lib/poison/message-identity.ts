import { createHash } from 'node:crypto';
import { BUILT_IN_REDACTOR, type Redactor } from '../primitives/logging/redactor.js';
import { isPlainObject } from '../messages/field-table.js';
import { failureDetails, type ParkedMessage } from './parked-message.js';

/** Another client's header can hold a far longer error than ours do. Its start is enough to group it by. */
const MAX_PATTERN_INPUT = 2048;
/** The headers that a copy of a parked message may gain or lose on its way into the poison queue. */
const UNSTABLE_HEADER =
  /^(B?CC|X-Original-User-Id|X-Due-Time|x-(first-|last-)?death.*|x-stream-offset|x-routed-by|timestamp_in_ms)$/;
const EMAIL = /(?<![\w.+-])[\w.+-]+@[\w-]+(\.[\w-]+)+/g;
const WORD = /[\p{L}\p{N}_-]+/gu;
const VARYING_WORD = /\p{N}|^[a-f-]{8,}$/u;
/** A 404 and a 503 are different failures, though they differ only in a number. */
const BEFORE_STATUS = /\b(status|code|http|responded with|returned)\W{1,3}$/i;

/** The error and its causes, as one line. */
export function errorChain(
  message: ParkedMessage,
  show: (error: string) => string = String,
): string | undefined {
  return (
    message.error && [message.error, ...failureDetails(message).errorCauses].map(show).join(', caused by ')
  );
}

/** Replaces what differs between errors of one kind: ids, numbers, times, hosts and e-mail addresses. */
export function errorPattern(error: string): string {
  const text = error.slice(0, MAX_PATTERN_INPUT).replace(EMAIL, '<id>');
  return text
    .replace(WORD, (word, at: number) => {
      const isStatus = /^\d{3}$/.test(word) && BEFORE_STATUS.test(text.slice(Math.max(at - 20, 0), at));
      return VARYING_WORD.test(word) && !isStatus ? '<id>' : word;
    })
    .replace(/<id>([.:,+/ ]{1,2}<id>)+/g, '<id>');
}

/** The id does not depend on `redactor`, so the app and the command agree on it. */
export function causeOf(
  message: ParkedMessage,
  redactor: Redactor = BUILT_IN_REDACTOR,
): { id: string; pattern: string | undefined } {
  // Each error is masked by itself, since the mask of a secret that was cut short reaches to the end of its text.
  const patternBy = (masker: Redactor): string | undefined => {
    const chain = errorChain(message, (error) => masker.excerpt(error, MAX_PATTERN_INPUT));
    return chain && errorPattern(chain);
  };
  const common = patternBy(BUILT_IN_REDACTOR);
  const pattern = redactor === BUILT_IN_REDACTOR ? common : patternBy(redactor);
  return { id: causeId(message.reason, common), pattern };
}

/** The same in every process, so that a filter can name it. */
export function causeId(reason: string, pattern: string | undefined): string {
  return digest(JSON.stringify([reason, pattern])).slice(0, 8);
}

/** Covers only what a renewal, an export and an import keep. Two messages share it only if they are duplicates. */
export function fingerprintOf(message: ParkedMessage): string {
  const { messageId, queue, exchange, routingKey, reason, error, parkedAt, body } = message;
  const { correlationId, type, appId, replyTo, headers = {} } = message.properties;
  const lasting = Object.entries(headers).filter(([name]) => !UNSTABLE_HEADER.test(name));
  const facts = [messageId, correlationId, type, appId, replyTo, Object.fromEntries(lasting)];
  const failure = [queue, exchange, routingKey, reason, error, parkedAt];
  return digest(JSON.stringify([facts, failure], withSortedKeys), body).slice(0, 20);
}

/** The broker may put a table's entries in another order. */
function withSortedKeys(_: string, value: unknown): unknown {
  if (!isPlainObject(value)) return value;
  return Object.fromEntries(Object.entries(value).sort(([a], [b]) => (a < b ? -1 : 1)));
}

function digest(text: string, bytes: Buffer | string = ''): string {
  return createHash('sha256').update(text).update(bytes).digest('hex');
}
