import type { QueueOptions } from '../messages/contracts/queue-options.js';
import type { Envelope } from '../messages/envelope.js';
import { describeRoute, type OutgoingMessage } from '../messages/message.js';
import { RabbitError, refusal } from '../primitives/errors.js';
import { errorText } from '../primitives/logging/text.js';
import { asRefusal, type MessageIds } from './building/message-builder.js';
import { checkedProperties } from './building/message-checks.js';
import { readDeferredOptions, type SendOptions } from './building/publish-options.js';
import type { Target } from './building/targets.js';
import type { PublishingDeps } from './dispatcher.js';

/** A finished message as plain data. Users' databases keep it, so its fields may only be added to. */
export interface StoredEnvelope extends Envelope {
  readonly mandatory: boolean;
  /** What a contract declares first: the queue that `routingKey` names, or the topic exchange `exchange`. */
  readonly declare?:
    { readonly kind: 'queue'; readonly options?: QueueOptions } | { readonly kind: 'exchange' };
}

/** A database transaction that takes the publishes of the code which runs in it, for the outbox to send after the commit. */
export interface OpenTransaction {
  /** Set during the commit. The transaction takes no more messages then, and a publish must wait for the result. */
  readonly ending: Promise<void> | undefined;
  readonly idOf: MessageIds | undefined;
  /** Resolves when the message's row is written. Ordered messages leave in the order of these calls. */
  add(
    built: StoredEnvelope | Promise<StoredEnvelope>,
    placement: { readonly delayMs?: number; readonly isOrdered: boolean },
  ): Promise<StoredEnvelope>;
}

/** Gives the transaction of the present async context, if any. Throws for code that has outlived a rollback. */
export type FindTransaction = () => OpenTransaction | undefined;

export function notStored(error: unknown): RabbitError {
  if (error instanceof RabbitError && error.maybeDelivered !== undefined) return error;
  const code = error instanceof RabbitError ? error.code : 'DATABASE';
  return refusal(code, `The message could not be written to the outbox: ${errorText(error)}`, error);
}

/** The arguments of one of `Publisher`'s three methods, as the user gave them. */
export type EnvelopeRequest = {
  readonly payload: unknown;
  readonly options?: unknown;
  readonly idOf?: MessageIds;
} & (
  | { readonly method: 'send'; readonly queue: unknown }
  | { readonly method: 'emit'; readonly event: unknown }
  | { readonly method: 'publish'; readonly exchange: unknown; readonly routingKey: unknown }
);

/** Builds a message now and sends it later, possibly from another process. */
export class StoredEnvelopes {
  constructor(private readonly deps: PublishingDeps) {}

  /**
   * Builds a message to store: validated, encoded, traced and passed through `outgoing`. Call it in the sender's async
   * context. It is synchronous when the schema and the middleware are. It throws or rejects with a `RabbitError`.
   */
  build(request: EnvelopeRequest): StoredEnvelope | Promise<StoredEnvelope> {
    try {
      const options = readDeferredOptions(request.options, 'that is sent later');
      const target = this.targetOf(request, options.replyTo);
      return buildStored(this.deps, target, request.payload, options, request.idOf);
    } catch (error) {
      throw asRefusal(error);
    }
  }

  /** Sends a stored message, always with a confirm and without `outgoing`. It declares and fails as `Publisher` does. */
  send(stored: StoredEnvelope, { signal }: { signal?: AbortSignal } = {}): Promise<void> {
    const { targets, sender, instrumentations, timeoutMs } = this.deps;
    const { exchange, routingKey, body, mandatory, declare } = stored;
    return new Promise((resolve, reject) => {
      // Someone may have edited the stored message, and a bad property would close a shared channel.
      targets.route(exchange, routingKey);
      const properties = checkedProperties(stored.properties);
      const message = { exchange, routingKey, body, properties, mandatory };
      let needs: Target['needs'] = [];
      if (declare?.kind === 'queue')
        needs = targets.queueNeeds(routingKey, declare.options, 'A stored message');
      if (declare?.kind === 'exchange') needs = targets.exchangeNeeds(exchange, 'A stored message');
      const watched = instrumentations.current?.sending('publish', message);
      const done = (error?: RabbitError): void => {
        watched?.(error);
        if (error) reject(error);
        else resolve();
      };
      sender.submit({ message, needs, timeoutMs, signal, done });
    });
  }

  private targetOf(request: EnvelopeRequest, replyTo: string | undefined): Target {
    const { targets } = this.deps;
    if (request.method === 'send') return targets.queue(request.queue, replyTo);
    if (request.method === 'emit') return targets.event(request.event);
    return targets.route(request.exchange, request.routingKey);
  }
}

export function buildStored(
  { clock, builder, timeoutMs }: PublishingDeps,
  target: Target,
  payload: unknown,
  options: SendOptions,
  idOf: MessageIds | undefined,
): StoredEnvelope | Promise<StoredEnvelope> {
  const { message, ready } = builder.build(target, payload, options, { isStored: true, idOf });
  const finish = (): StoredEnvelope => asStored(message, target.needs);
  if (!ready) return finish();
  return clock.within(ready.then(finish), timeoutMs, () => {
    const why = `its schema or an outgoing middleware had not finished after ${timeoutMs} ms`;
    throw refusal('TIMEOUT', `Not sent to ${describeRoute(target)}: ${why}`);
  });
}

export function asStored(message: OutgoingMessage, [need]: Target['needs']): StoredEnvelope {
  if (!need) return { ...message, declare: undefined };
  return {
    ...message,
    declare: need.kind === 'queue' ? { kind: 'queue', options: need.stated } : { kind: 'exchange' },
  };
}
