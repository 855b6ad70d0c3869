import { isDeepStrictEqual } from 'node:util';
import type { Redactor } from '../primitives/logging/redactor.js';
import { cutToBytes } from '../primitives/logging/text.js';
import { exportedProperties } from './export-line.js';
import { causeOf, fingerprintOf } from './message-identity.js';
import { plainBody, textOf, whyNotEditable } from './parked-body.js';
import { failureDetails, type ParkedMessage } from './parked-message.js';
import type { ParkedMessageView } from './poison-results.js';

const SHOWN_AS_FIELDS = /^X-(Poison-.*|Discarded-Time|Original-(Queue|Exchange|Routing-Key))$/;

/** A binary body is masked with this much of what follows its cut, so that a secret there is recognised. */
const LOOK_AHEAD_BYTES = 64;

/**
 * Without a `redactor`, the view shows the secrets. It holds no part of the message's buffer, so a page of views is
 * small whatever the bodies are.
 */
export function viewOf(message: ParkedMessage, maxBodyBytes: number, redactor?: Redactor): ParkedMessageView {
  const { queue, exchange, routingKey, reason, error, parkedAt } = message;
  const { messageId, headers = {}, ...properties } = message.properties;
  const others = Object.entries(headers).filter(([name]) => !SHOWN_AS_FIELDS.test(name));
  const facts = { routingKey, error, ...failureDetails(message), properties };
  const table = Object.fromEntries(others);
  const shown = redactor?.texts(facts) ?? facts;
  const shownTable = redactor?.data(table) ?? table;
  const { isMasked, ...body } = bodyView(message, maxBodyBytes, redactor);
  return {
    fingerprint: fingerprintOf(message),
    cause: causeOf(message).id,
    messageId,
    queue,
    exchange,
    reason,
    ...shown,
    properties: exportedProperties({ ...shown.properties, messageId, headers: shownTable }),
    parkedAt: parkedAt?.toISOString(),
    ...body,
    bodyBytes: message.body.length,
    isMasked: isMasked || !isDeepStrictEqual([shown, shownTable], [facts, table]),
    notEditable: whyNotEditable(message),
  };
}

function bodyView(
  message: ParkedMessage,
  maxBytes: number,
  redactor: Redactor | undefined,
): Pick<ParkedMessageView, 'body' | 'encoding' | 'isTruncated' | 'isMasked'> {
  const bytes = plainBody(message);
  const text = textOf(bytes, message.properties);
  if (text === undefined) {
    const start = bytes.subarray(0, maxBytes + LOOK_AHEAD_BYTES);
    const shown = redactor?.bytes(start) ?? start;
    const body = shown.toString(
      'base64',
      0,
      Math.max(shown.length - Math.max(start.length - maxBytes, 0), 0),
    );
    return { body, encoding: 'base64', isTruncated: bytes.length > maxBytes, isMasked: !shown.equals(start) };
  }
  const isTruncated = Buffer.byteLength(text) > maxBytes;
  const start = cutToBytes(text, maxBytes);
  const shown = (isTruncated ? redactor?.excerpt(text, maxBytes) : redactor?.text(text)) ?? start;
  // A slice of a string keeps the whole of it in memory, and a copy does not.
  return { body: Buffer.from(shown).toString(), encoding: 'utf8', isTruncated, isMasked: shown !== start };
}
