import type { Deadlines } from '../async/deadlines.js';
import { hasCode, isTransient, type RabbitError, refusal } from '../message/errors.js';
import type { OutgoingMessage } from '../message/message.js';
import type { Instrumentations } from '../message/instrumentation.js';
import type { OptionParser } from '../options/option-parser.js';
import { errorText, fitsShort } from '../logging/text.js';
import { asRefusal, type MessageBuilder, readOptions } from './building/message-builder.js';
import type { Blueprints, Destinations, Detour } from './building/destinations.js';
import type { Sender } from './sending/sender.js';
import type { SendOptions } from './building/publish-options.js';
import type { Target } from './building/targets.js';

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
  readonly builder: MessageBuilder;
  readonly sender: Sender;
  readonly topology: Destinations;
  readonly instrumentations: Instrumentations;
  readonly deadlines: Deadlines;
  readonly timeoutMs: number;
  readonly blueprints: Blueprints;
  /** Resolves when topology operations can be tried. */
  whenConnected(timeoutMs: number): Promise<void>;
}

const RETRY_PAUSE_MS = 100;

export function receiptOf({ properties }: OutgoingMessage): PublishReceipt {
  return { messageId: properties.messageId as string, correlationId: properties.correlationId as string };
}

/** Takes one of the user's publishes from its arguments to the outbox. It never throws. */
export class Dispatcher {
  constructor(private readonly deps: DispatcherDeps) {}

  dispatch(
    resolve: () => Target,
    payload: unknown,
    given: unknown,
    read: OptionParser<SendOptions>,
    observer: PublishObserver,
  ): void {
    const { builder, sender, instrumentations } = this.deps;
    try {
      const target = resolve();
      const options = readOptions(read, given);
      const timeoutMs = options.timeoutMs ?? this.deps.timeoutMs;
      const detour = options.delayMs ? this.detour(target, options, options.delayMs) : undefined;
      const isEvent = target.type !== undefined;
      const draft = builder.build(target, payload, options, options.mandatory ?? !isEvent);
      const watched = instrumentations.current?.sending('publish', draft.message);
      const message = detour
        ? { ...draft.message, exchange: detour.exchange, routingKey: detour.routingKey, mandatory: true }
        : draft.message;
      sender.submit({
        message,
        needs: detour?.needs ?? target.needs,
        precondition: detour
          ? Promise.all([draft.validation, this.verify(target, timeoutMs)])
          : draft.validation,
        timeoutMs,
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

  private detour(
    { exchange, routingKey: queue }: Target,
    { expirationMs, headers }: SendOptions,
    delayMs: number,
  ): Detour {
    const refuse = (why: string): RabbitError => refusal('INVALID_MESSAGE', `options.delayMs ${why}`);
    if (expirationMs !== undefined)
      throw refuse('cannot go with expirationMs, which would cut the wait short');
    if (exchange !== '' || headers?.CC || headers?.BCC)
      throw refuse('needs a single queue as its destination');
    const wait = this.deps.blueprints.delayed(queue, delayMs);
    if (!fitsShort(wait.routingKey))
      throw refuse("needs a shorter queue name: its wait queue's would pass 255 bytes");
    return wait;
  }

  /** A wait queue takes any message, so the missing queue behind it would go unnoticed. */
  private async verify(target: Target, timeoutMs: number): Promise<void> {
    const { topology, deadlines } = this.deps;
    const giveUpAt = Date.now() + timeoutMs;
    for (let isFirst = true; ; isFirst = false) {
      try {
        await this.deps.whenConnected(Math.max(giveUpAt - Date.now(), 0) + 1000);
        await topology.ensure(target.needs);
        await topology.checkQueue(target.routingKey);
        return;
      } catch (error) {
        const isMissing = hasCode(error, 'NOT_FOUND');
        if (isMissing && isFirst && target.needs.length > 0) topology.forget(target.needs);
        else if (isMissing) {
          throw refusal(
            'UNROUTABLE',
            `A delayed send to queue "${target.routingKey}" failed: ${errorText(error)}`,
            error,
          );
        } else if (!isTransient(error) || Date.now() > giveUpAt) throw error;
        else await new Promise<void>((expire) => deadlines.set(RETRY_PAUSE_MS, { expire }));
      }
    }
  }
}
