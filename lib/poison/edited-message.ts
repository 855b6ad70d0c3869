import { isKombuCompression } from '../messages/codecs/encodings.js';
import { cloneTable, MAX_TABLE_BYTES, tableBytes } from '../messages/field-table.js';
import { refusal } from '../primitives/errors.js';
import { MASK } from '../primitives/logging/secret-values.js';
import { isMeantAsJson, labelled, plainBody, textOf, whyNotEditable, whyNotJson } from './parked-body.js';
import { type MessageContent, type ParkedMessage, replayedProperties } from './parked-message.js';
import type { PoisonEditOptions } from './poison-options.js';
import type { PoisonDeps } from './poison-queue-access.js';

/** Tells the handler, and whoever finds the message parked again, that this is not what the sender sent. */
const EDITED_HEADER = 'X-Edited-Time';

/** The message that replaces `message` in `queue`. Throws `INVALID_MESSAGE` for an edit that would do harm. */
export function editedMessage(
  message: ParkedMessage,
  queue: string,
  changes: Pick<PoisonEditOptions, 'body' | 'headers'>,
  { maxMessageBytes: maxBytes, clock }: Pick<PoisonDeps, 'maxMessageBytes' | 'clock'>,
): MessageContent {
  const refuse = (why: string): never => {
    throw refusal('INVALID_MESSAGE', `The message cannot be edited: ${why}. It is still parked`);
  };
  const obstacle = whyNotEditable(message);
  if (obstacle) refuse(obstacle);

  const properties = replayedProperties(message, queue);
  const headers = cloneTable(properties.headers ?? {});
  for (const [name, value] of Object.entries(changes.headers ?? {})) {
    if (/^B?CC$/.test(name)) refuse(`a ${name} header would send it to other queues`);
    if (value?.includes(MASK)) refuse(`the header ${name} holds "${MASK}" in place of a secret`);
    if (value === null) delete headers[name];
    else headers[name] = value;
  }
  headers[EDITED_HEADER] = new Date(clock.now()).toISOString();
  if (tableBytes(headers, 'headers', -Infinity) > MAX_TABLE_BYTES) refuse('its headers would exceed 64 KiB');
  if (changes.body === undefined) return { body: message.body, properties: { ...properties, headers } };

  const { body, labels } =
    labelled(Buffer.from(changes.body), properties) ??
    refuse('the new body is not UTF-8, as its label says; save it as UTF-8');
  if (body.length > maxBytes) refuse(`the new body is larger than maxMessageBytes (${maxBytes})`);
  if (body.includes(MASK) && !plainBody(message).includes(MASK))
    refuse(`the new body holds "${MASK}" in place of a secret; start from the revealed body`);
  const flaw = isMeantAsJson(message) ? whyNotJson(textOf(body, labels)) : undefined;
  if (flaw) refuse(`the new body must be JSON, and ${flaw}`);
  // The new body is not compressed, whatever the old one was.
  if (isKombuCompression(headers.compression)) delete headers.compression;
  return { body, properties: { ...properties, ...labels, headers } };
}
