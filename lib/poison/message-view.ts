import { isUtf8 } from 'node:buffer';
import { isDeepStrictEqual } from 'node:util';
import { cutToBytes } from '../logging/text.js';
import { exportedProperties } from './export-line.js';
import { causeOf, fingerprintOf } from './message-identity.js';
import { plainBody, whyNotEditable } from './parked-body.js';
import { failureDetails, type ParkedMessage } from './parked-message.js';
import type { ParkedMessageView } from './poison-results.js';
import { maskHeaders, maskText } from './secrets.js';

const SHOWN_AS_FIELDS = /^X-(Poison-.*|Discarded-Time|Original-(Queue|Exchange|Routing-Key))$/;

/** The view holds no part of the message's buffer, so a page of views is small whatever the bodies are. */
export function viewOf(message: ParkedMessage, maxBodyBytes: number, reveal: boolean): ParkedMessageView {
  let isMasked = false;
  const hide = <T>(value: T, mask: (value: T) => T): T => {
    const shown = reveal ? value : mask(value);
    isMasked ||= !isDeepStrictEqual(shown, value);
    return shown;
  };
  const { messageId, queue, exchange, routingKey, reason, error, parkedAt } = message;
  const { errorClass, errorCauses, stack, handler } = failureDetails(message);
  const properties = exportedProperties(message.properties);
  const headers = Object.entries(properties.headers ?? {}).filter(([name]) => !SHOWN_AS_FIELDS.test(name));
  const bytes = plainBody(message);
  const encoding = isUtf8(bytes) ? 'utf8' : 'base64';
  // Four more bytes complete a character that the limit cuts, so that it can be left out whole.
  const body =
    encoding === 'utf8'
      ? hide(cutToBytes(bytes.toString('utf8', 0, maxBodyBytes + 4), maxBodyBytes), maskText)
      : bytes.toString('base64', 0, maxBodyBytes);
  const shown = {
    error: error && hide(error, maskText),
    errorCauses: errorCauses.map((cause) => hide(cause, maskText)),
    properties: { ...properties, headers: hide(Object.fromEntries(headers), maskHeaders) },
  };
  return {
    fingerprint: fingerprintOf(message),
    cause: causeOf(message).id,
    messageId,
    queue,
    exchange,
    routingKey,
    reason,
    ...shown,
    errorClass,
    stack,
    handler,
    parkedAt: parkedAt?.toISOString(),
    body,
    encoding,
    bodyBytes: message.body.length,
    isTruncated: bytes.length > maxBodyBytes,
    isMasked,
    notEditable: whyNotEditable(message),
  };
}
