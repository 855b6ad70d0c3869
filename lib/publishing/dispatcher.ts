import { fitsShort } from '../logging/text.js';
import { type RabbitError, refusal } from '../message/errors.js';
import type { OutgoingMessage } from '../message/message.js';
import type { OptionParser } from '../options/option-parser.js';
import type { QueueRoute } from '../topology/side-queues.js';
import { asRefusal, type MessageBuilder, type Purpose } from './building/message-builder.js';
import { readOptions, type SendOptions } from './building/publish-options.js';
import type { Target, Targets } from './building/targets.js';
import type { Sender } from './sending/sender.js';

/** What a successful publish gives: the broker has the message. */
export interface PublishReceipt {
  readonly messageId: string;
  readonly correlationId: string;
}

export interface PublishObserver {
  succeed(receipt: PublishReceipt): void;
  fail(error: RabbitError): void;
}

export interface DispatcherDeps {
  readonly targets: Targets;
  readonly builder: MessageBuilder;
  readonly sender: Sender;
  readonly timeoutMs: number;
}

export function receiptOf({ properties }: OutgoingMessage): PublishReceipt {
  return { messageId: properties.messageId as string, correlationId: properties.correlationId as string };
}

/** Takes one of the user's publishes from its arguments, through the builder, to the sender. It never throws. */
export class Dispatcher {
  private readonly purpose: Purpose;

  constructor(private readonly deps: DispatcherDeps) {
    this.purpose = { bufferLimit: deps.sender.bufferLimit };
  }

  dispatch(
    resolve: () => Target,
    payload: unknown,
    given: unknown,
    parser: OptionParser<SendOptions>,
    observer: PublishObserver,
  ): void {
    try {
      const target = resolve();
      const options = readOptions(parser, given);
      const wait = options.delayMs ? this.waitRoute(target, options, options.delayMs) : undefined;
      const { message, ready, watched } = this.deps.builder.build(target, payload, options, this.purpose);
      this.deps.sender.submit({
        message: wait ? rerouted(message, wait) : message,
        needs: (wait ?? target).needs,
        finalQueue: wait && { name: target.routingKey, needs: target.needs },
        precondition: ready,
        timeoutMs: options.timeoutMs ?? this.deps.timeoutMs,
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

  private waitRoute(
    { exchange, routingKey: queue }: Target,
    { expirationMs, headers }: SendOptions,
    delayMs: number,
  ): QueueRoute {
    const refuse = (why: string): RabbitError => refusal('INVALID_MESSAGE', `options.delayMs ${why}`);
    if (expirationMs !== undefined)
      throw refuse('cannot go with expirationMs, which would cut the wait short');
    if (exchange !== '' || headers?.CC || headers?.BCC)
      throw refuse('needs a single queue as its destination');
    const wait = this.deps.targets.delayed(queue, delayMs);
    if (!fitsShort(wait.routingKey))
      throw refuse("needs a shorter queue name: its wait queue's would pass 255 bytes");
    return wait;
  }
}

/** The message on its way into a wait queue. Middleware may yet replace its body and properties. */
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
