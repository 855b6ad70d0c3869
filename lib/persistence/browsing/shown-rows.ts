import { isDeepStrictEqual } from 'node:util';
import { readParked } from '../../poison/parked-message.js';
import { type ParkedMessageView, viewOf } from '../../poison/parked-views.js';
import type { Redactor } from '../../primitives/logging/redactor.js';
import { cutToBytes } from '../../primitives/logging/text.js';
import type { OutboxRow } from './outbox-browser.js';
import type { BrowsedSaga } from './saga-browser.js';

type Content = Pick<
  ParkedMessageView,
  'properties' | 'body' | 'encoding' | 'bodyBytes' | 'isTruncated' | 'isMasked'
>;

/** An outbox row made ready for a person to read, as a parked message is. It is plain JSON, and its size is bounded. */
export interface ShownRow extends Omit<OutboxRow, keyof Content>, Content {}

export interface ShownSaga extends Omit<BrowsedSaga, 'state'>, Pick<Content, 'isTruncated' | 'isMasked'> {
  /** JSON text, or the start of it. */
  readonly state: string;
}

/** Without a `redactor`, it shows the secrets. */
export function shownRow(row: OutboxRow, maxBytes: number, redactor?: Redactor): ShownRow {
  const { properties, body, encoding, bodyBytes, isTruncated, isMasked } = viewOf(
    readParked(row),
    maxBytes,
    redactor,
  );
  const { routingKey, key, scheduleId, error } = row;
  const texts = { routingKey, key, scheduleId, error };
  const shown = redactor?.texts(texts) ?? texts;
  const content = { properties, body, encoding, bodyBytes, isTruncated };
  return { ...row, ...shown, ...content, isMasked: isMasked || !isDeepStrictEqual(shown, texts) };
}

/** The key is never masked, since it names the saga. */
export function shownSaga<Saga extends BrowsedSaga>(
  saga: Saga,
  maxBytes: number,
  redactor?: Redactor,
): ShownSaga & Omit<Saga, 'state'> {
  const whole = JSON.stringify(saga.state);
  const start = cutToBytes(whole, maxBytes);
  const state = redactor?.excerpt(whole, maxBytes) ?? start;
  const texts = { endedBy: saga.endedBy, stateError: saga.stateError };
  const isTruncated = start.length < whole.length;
  // A slice of a string keeps the whole of it in memory, and a copy does not.
  const copy = Buffer.from(state).toString();
  return { ...saga, ...redactor?.texts(texts), state: copy, isTruncated, isMasked: state !== start };
}
