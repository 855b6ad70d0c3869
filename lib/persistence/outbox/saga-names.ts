import { fitsShort } from '../../primitives/logging/text.js';
import { shortId } from '../../messages/short-id.js';
import type { SagaId } from '../postgres/saga-row.js';

// These names are stored in the outbox's tables, so they never change.

/** The outbox's ordering key for the messages of one saga. */
export function sagaOutboxKey({ name, key }: SagaId): string {
  return storedName([name, key]);
}

export function timeoutScheduleId({ name, key }: SagaId, timeout: string): string {
  return storedName([name, key, timeout]);
}

/** A name is hashed only when it is too long to stay readable. */
function storedName(parts: readonly string[]): string {
  const text = `saga ${JSON.stringify(parts)}`;
  return fitsShort(text) ? text : `saga ${shortId(text)}`;
}
