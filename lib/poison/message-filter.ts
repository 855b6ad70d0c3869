import { BUILT_IN_REDACTOR, type Redactor } from '../primitives/logging/redactor.js';
import { printable } from '../primitives/logging/text.js';
import { isPlainObject } from '../messages/field-table.js';
import { causeOf, errorChain, fingerprintOf } from './message-identity.js';
import { failureDetails, type ParkedMessage } from './parked-message.js';
import type { PoisonOptions } from './poison-options.js';

/** What `poison list` puts in place of ids, secrets and control characters. */
const STAND_IN = /<id>|\[masked\]|\\/;

/** Whether a message passes every filter of the options. The filters that hash the message come last. */
export function messageFilter(
  options: PoisonOptions,
  redactor: Redactor = BUILT_IN_REDACTOR,
): (message: ParkedMessage) => boolean {
  const { reason, since, cause, where } = options;
  const ids = options.ids && new Set<string | undefined>(options.ids);
  const fingerprints = options.fingerprints && new Set(options.fingerprints);
  const words = options.error?.toLowerCase();
  const headers = Object.entries(options.headers ?? {});
  return (message) =>
    (ids?.has(message.messageId) ?? true) &&
    (reason === undefined || message.reason === reason) &&
    (since === undefined || (message.parkedAt !== undefined && message.parkedAt >= since)) &&
    (words === undefined || errorHas(message, words, redactor)) &&
    headers.every(([name, value]) => headerIs(message, name, value)) &&
    (cause === undefined || causeOf(message).id === cause) &&
    (fingerprints?.has(fingerprintOf(message)) ?? true) &&
    (where?.(message) ?? true);
}

/** Also matches the error as `poison list` prints it, so that a row can be pasted as the filter. */
function errorHas(message: ParkedMessage, words: string, redactor: Redactor): boolean {
  const { errorClass = '' } = failureDetails(message);
  const chain = errorChain(message) ?? '';
  const hasWords = (text: string): boolean => text.toLowerCase().includes(words);
  if (hasWords(`${errorClass}: ${chain}`)) return true;
  if (!STAND_IN.test(words)) return false;
  const rows = [
    errorChain(message, (error) => redactor.text(error)) ?? '',
    causeOf(message, redactor).pattern ?? '',
  ];
  return rows.some((row) => hasWords(row) || hasWords(printable(row)));
}

/** Compares as text, since other clients send the same value as a number, a typed number or bytes. */
function headerIs({ properties: { headers = {} } }: ParkedMessage, name: string, wanted: string): boolean {
  if (!Object.hasOwn(headers, name)) return false;
  const stored = headers[name];
  const value = isPlainObject(stored) && '!' in stored ? stored.value : stored;
  return !isPlainObject(value) && String(value) === wanted;
}
