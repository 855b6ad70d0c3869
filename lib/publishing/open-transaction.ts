import type { QueueOptions } from '../messages/contracts/queue-options.js';
import type { Envelope } from '../messages/envelope.js';
import { errorText } from '../primitives/logging/text.js';
import { RabbitError, refusal } from '../primitives/errors.js';
import type { MessageIds } from './building/message-builder.js';

/** A finished message as plain data. It is kept in users' databases, so its fields may only be added to. */
export interface StoredEnvelope extends Envelope {
  readonly mandatory: boolean;
  /** What a contract declares first: the queue that `routingKey` names, or the topic exchange `exchange`. */
  readonly declare?:
    { readonly kind: 'queue'; readonly options?: QueueOptions } | { readonly kind: 'exchange' };
}

/** A database transaction that takes the publishes of the code which runs in it, for the outbox to send after the commit. */
export interface OpenTransaction {
  /** Set while it commits. It takes no more messages then, and a publish must wait for the result. */
  readonly ending: Promise<void> | undefined;
  readonly idOf: MessageIds | undefined;
  /** Resolves when the message's row is written. Ordered messages leave in the order of these calls. */
  add(
    built: StoredEnvelope | Promise<StoredEnvelope>,
    placement: { readonly delayMs?: number; readonly isOrdered: boolean },
  ): Promise<StoredEnvelope>;
}

/** Gives the transaction of the present async context, if any. It throws for code that has outlived a rollback. */
export type FindTransaction = () => OpenTransaction | undefined;

export function notStored(error: unknown): RabbitError {
  if (error instanceof RabbitError && error.maybeDelivered !== undefined) return error;
  const code = error instanceof RabbitError ? error.code : 'DATABASE';
  return refusal(code, `The message could not be written to the outbox: ${errorText(error)}`, error);
}
