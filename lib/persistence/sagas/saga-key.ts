import { errorText, fitsShort } from '../../primitives/logging/text.js';
import type { MessageContext } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import type { EventStep } from './saga-definition.js';

/** Gives the saga's key, or the outcome that parks the event. */
export function keyOf(step: EventStep, payload: unknown, ctx: MessageContext): string | Outcome {
  let key: unknown;
  try {
    key = step.key(payload, ctx);
  } catch (error) {
    return Outcome.poison(`the saga's key function threw: ${errorText(error)}`);
  }
  if (Number.isFinite(key) || typeof key === 'bigint') key = String(key);
  if (key === undefined || key === null || key === '') return Outcome.poison("the saga's key is missing");
  if (typeof key !== 'string') return Outcome.poison("the saga's key must be a string or a finite number");
  return fitsShort(key)
    ? key
    : Outcome.poison(`the saga's key has ${Buffer.byteLength(key)} bytes, and the limit is 255`);
}
