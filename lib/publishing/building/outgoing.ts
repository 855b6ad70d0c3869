import { ignore } from '../../primitives/waiting.js';
import { errorText } from '../../primitives/logging/text.js';
import type { Envelope, OutgoingInfo } from '../../messages/envelope.js';
import { RabbitError, refusal } from '../../primitives/errors.js';
import { describeRoute, type MessageProperties, type OutgoingMessage } from '../../messages/message.js';
import type { EnvelopeHooks } from '../../messages/middleware-chain.js';
import { DIRECT_REPLY_TO } from '../../broker/port.js';
import { checkedProperties } from './message-checks.js';

/** A message that an asynchronous schema or middleware may still be working on. */
export interface Draft {
  /** Its `body` and `properties` are replaced before `ready` resolves, so keep this object and not its fields. */
  readonly message: OutgoingMessage;
  /** `undefined` when the message is finished. Rejects with `maybeDelivered: false`, and is never unhandled. */
  readonly ready: Promise<unknown> | undefined;
}

const INFO = {
  publish: Object.freeze({ kind: 'publish' }),
  request: Object.freeze({ kind: 'request' }),
  reply: Object.freeze({ kind: 'reply' }),
} as const;

/**
 * Passes a message through the `outgoing` hooks once `validation` has succeeded, and checks what they give.
 * `original` keeps its readable body for the instrumentation that holds it, and gains the hooks' headers.
 */
export function passOutgoing(
  hooks: EnvelopeHooks<OutgoingInfo>,
  original: OutgoingMessage,
  kind: OutgoingInfo['kind'],
  maxBytes: number,
  validation?: Promise<unknown>,
): Draft {
  const { exchange, routingKey, body, properties, mandatory } = original;
  const message = { exchange, routingKey, body, properties: { ...properties }, mandatory };
  const accept = (envelope: Envelope): void => {
    if (envelope.body.length > maxBytes) {
      const sizes = `${envelope.body.length} bytes, and maxMessageBytes is ${maxBytes}`;
      throw refusal('TOO_LARGE', `The body has ${sizes}`);
    }
    const checked = checkedProperties(envelope.properties, properties);
    keepIdentity(checked, properties, kind);
    message.body = envelope.body;
    message.properties = checked;
    properties.headers = checked.headers;
  };
  const fail = (error: unknown): never => {
    // The hook's own error may be about another message, so its maybeDelivered says nothing about this one.
    const code = error instanceof RabbitError ? error.code : 'INVALID_MESSAGE';
    const why = `Not sent to ${describeRoute(original)}, in the outgoing middleware: ${errorText(error)}`;
    throw refusal(code, why, error);
  };
  const run = (): Promise<void> | undefined => {
    try {
      const result = hooks(message, INFO[kind]);
      if (result instanceof Promise) return result.then(accept).catch(fail);
      accept(result);
      return undefined;
    } catch (error) {
      return fail(error);
    }
  };
  const ready = validation ? validation.then(run) : run();
  ready?.catch(ignore);
  return { message, ready };
}

/** A receipt needs the ids, and a reply finds its call by `replyTo` and `correlationId`. */
function keepIdentity(next: MessageProperties, before: MessageProperties, kind: OutgoingInfo['kind']): void {
  next.messageId ??= before.messageId;
  next.correlationId ??= before.correlationId;
  if (
    kind !== 'publish' &&
    (next.correlationId !== before.correlationId || next.replyTo !== before.replyTo)
  ) {
    throw new TypeError(`a middleware must keep the correlationId and replyTo of a ${kind}`);
  }
  if (kind === 'publish' && next.replyTo?.startsWith(DIRECT_REPLY_TO)) {
    throw new TypeError('properties.replyTo must name a queue');
  }
}
