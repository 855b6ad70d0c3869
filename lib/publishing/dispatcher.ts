import type { QueueRoute } from '../broker/topology/side-queues.js';
import type { QueueOptions } from '../messages/contracts/contract.js';
import type { Instrumentations } from '../messages/instrumentation.js';
import { describeRoute, type OutgoingMessage } from '../messages/message.js';
import type { Envelope } from '../messages/middleware-chain.js';
import { errorText, RabbitError, refusal } from '../primitives/errors.js';
import type { Log } from '../primitives/logging/log.js';
import { fitsShort } from '../primitives/logging/text.js';
import type { OptionParser } from '../primitives/option-parser.js';
import {
  asRefusal,
  type BuiltMessage,
  type MessageBuilder,
  type MessageIds,
} from './building/message-builder.js';
import {
  checkedProperties,
  readDeferredOptions,
  readOptions,
  type SendOptions,
} from './building/publish-options.js';
import type { Target, Targets } from './building/targets.js';
import type { SenderDeps } from './sending/confirm-policy.js';
import type { BufferLimit, PublishRequest } from './sending/pending-publish.js';
import type { Sender } from './sending/sender.js';

/** What the publisher of one connection works with. */
export interface PublishingDeps extends SenderDeps {
  readonly targets: Targets;
  readonly builder: MessageBuilder;
  readonly sender: Sender;
  readonly bufferLimit: BufferLimit;
  readonly instrumentations: Instrumentations;
  readonly log: Log;
  /** `publisher.timeoutMs`. */
  readonly timeoutMs: number;
  /** Set when the connection has an outbox. */
  findTransaction?: FindTransaction;
}

/** What a successful publish gives: the broker has the message. */
export interface PublishReceipt {
  readonly messageId: string;
  readonly correlationId: string;
}

export interface PublishObserver {
  succeed(receipt: PublishReceipt): void;
  fail(error: RabbitError): void;
}

export function receiptOf({ properties }: OutgoingMessage): PublishReceipt {
  return { messageId: properties.messageId as string, correlationId: properties.correlationId as string };
}

/** Takes one of the user's publishes from its arguments, through the builder, to the sender. Never throws. */
export function dispatch(
  deps: PublishingDeps,
  resolve: () => Target,
  payload: unknown,
  given: unknown,
  parser: OptionParser<SendOptions>,
  observer: PublishObserver,
  isOrdered: boolean = true,
): void {
  try {
    const target = resolve();
    const options = readOptions(parser, given);
    const transaction = options.immediate ? undefined : deps.findTransaction?.();
    if (transaction?.ending)
      return void transaction.ending.then(() =>
        dispatch(deps, resolve, payload, given, parser, observer, isOrdered),
      );
    if (transaction) {
      if (options.signal?.aborted) throw refusal('ABORTED', 'The publish was aborted', options.signal.reason);
      const built = buildStored(deps, target, payload, options, transaction.idOf);
      return report(transaction.add(built, { delayMs: options.delayMs, isOrdered }), observer);
    }
    const wait = options.delayMs ? waitRoute(deps.targets, target, options, options.delayMs) : undefined;
    const built = deps.builder.build(target, payload, options);
    const timeoutMs = options.timeoutMs ?? deps.timeoutMs;
    deps.sender.submit(new UserPublish(built, target, wait, timeoutMs, options.signal, observer));
  } catch (error) {
    observer.fail(asRefusal(error));
  }
}

/** One of the user's publishes, as the sender sees it. A delayed one goes through the wait queue `wait`. */
class UserPublish implements PublishRequest {
  readonly message: OutgoingMessage;
  readonly needs: PublishRequest['needs'];
  readonly finalQueue: PublishRequest['finalQueue'];
  readonly precondition: PublishRequest['precondition'];
  private readonly built: OutgoingMessage;
  private readonly watched: BuiltMessage['watched'];

  constructor(
    { message, ready, watched }: BuiltMessage,
    target: Target,
    wait: QueueRoute | undefined,
    readonly timeoutMs: number,
    readonly signal: AbortSignal | undefined,
    private readonly observer: PublishObserver,
  ) {
    this.message = wait ? rerouted(message, wait) : message;
    this.needs = (wait ?? target).needs;
    this.finalQueue = wait && { name: target.routingKey, needs: target.needs };
    this.precondition = ready;
    this.built = message;
    this.watched = watched;
  }

  done(error?: RabbitError): void {
    this.watched?.(error);
    if (error) this.observer.fail(error);
    else this.observer.succeed(receiptOf(this.built));
  }
}

/** The publish succeeds when its row is written. The transaction's own deadline bounds that. */
function report(stored: Promise<OutgoingMessage>, observer: PublishObserver): void {
  stored.then(
    (message) => observer.succeed(receiptOf(message)),
    (error: unknown) => observer.fail(notStored(error)),
  );
}

function waitRoute(
  targets: Targets,
  { exchange, routingKey: queue }: Target,
  { expirationMs, headers }: SendOptions,
  delayMs: number,
): QueueRoute {
  const refuse = (why: string): RabbitError => refusal('INVALID_MESSAGE', `options.delayMs ${why}`);
  if (expirationMs !== undefined) throw refuse('cannot go with expirationMs, which would cut the wait short');
  if (exchange !== '' || headers?.CC || headers?.BCC) throw refuse('needs a single queue as its destination');
  const wait = targets.delayed(queue, delayMs);
  if (!fitsShort(wait.routingKey))
    throw refuse("needs a shorter queue name: its wait queue's would pass 255 bytes");
  return wait;
}

/** The message on its way into a wait queue. Middleware may yet replace the body and properties. */
function rerouted(message: OutgoingMessage, { exchange, routingKey }: QueueRoute): OutgoingMessage {
  return {
    exchange,
    routingKey,
    mandatory: true,
    get body(): Buffer {
      return message.body;
    },
    get properties(): OutgoingMessage['properties'] {
      const { properties } = message;
      // An expiration that middleware has set would end the wait early. The broker drops it after the wait anyway.
      return properties.expiration === undefined ? properties : { ...properties, expiration: undefined };
    },
  };
}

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
  /** What the next message has in common with the last one needs no second check. */
  private lastChecked: StoredEnvelope['properties'] | undefined;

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
      const properties = (this.lastChecked = checkedProperties(stored.properties, this.lastChecked));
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

function buildStored(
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
  if (!need) return { declare: undefined, ...message };
  return {
    declare: need.kind === 'queue' ? { kind: 'queue', options: need.stated } : { kind: 'exchange' },
    ...message,
  };
}
