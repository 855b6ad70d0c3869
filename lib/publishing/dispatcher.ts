import type { QueueRoute } from '../broker/topology/side-queues.js';
import type { Instrumentations } from '../messages/instrumentation.js';
import type { OutgoingMessage } from '../messages/message.js';
import { type RabbitError, refusal } from '../primitives/errors.js';
import type { Log } from '../primitives/logging/log.js';
import { fitsShort } from '../primitives/logging/text.js';
import type { OptionParser } from '../primitives/option-parser.js';
import { asRefusal, type MessageBuilder } from './building/message-builder.js';
import { readOptions, type SendOptions } from './building/publish-options.js';
import type { Target, Targets } from './building/targets.js';
import type { SenderDeps } from './sending/confirm-policy.js';
import type { BufferLimit } from './sending/pending-publish.js';
import type { Sender } from './sending/sender.js';
import { buildStored, type FindTransaction, notStored } from './stored-envelopes.js';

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
    const { message, ready, watched } = deps.builder.build(target, payload, options);
    deps.sender.submit({
      message: wait ? rerouted(message, wait) : message,
      needs: (wait ?? target).needs,
      finalQueue: wait && { name: target.routingKey, needs: target.needs },
      precondition: ready,
      timeoutMs: options.timeoutMs ?? deps.timeoutMs,
      signal: options.signal,
      done: (error) => {
        watched?.(error);
        if (error) observer.fail(error);
        else observer.succeed(receiptOf(message));
      },
    });
  } catch (error) {
    observer.fail(asRefusal(error));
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
