import { Observable } from 'rxjs';
import type { MessageContext } from '../messages/message.js';
import { Outcome } from '../messages/outcome.js';
import { onAbort } from '../primitives/async.js';
import { RabbitError } from '../primitives/errors.js';
import { Fifo } from '../primitives/fifo.js';
import { GuardedObservable } from '../primitives/observables.js';
import type { HandlerCall } from './handlers/handler-wrappers.js';

/**
 * A message that its receiver settles. One that is left unsettled times out as a handler would. The time counts from
 * its arrival, and includes its wait in a `for await` loop.
 */
export interface PendingDelivery<T = unknown> {
  readonly payload: T;
  readonly ctx: MessageContext;
  /**
   * Default: ack. Resolves when the outcome is carried out. Only the first counts, and none after `ctx.signal`
   * has aborted.
   */
  readonly settle: (outcome?: Outcome) => Promise<void>;
}

/** Stands in for a handler: offers the delivery, and ends with the outcome that it is settled with. */
export function offer(
  { payload, ctx, delivery }: HandlerCall,
  receive: (pending: PendingDelivery) => void,
): Promise<unknown> {
  return new Promise((resolve) => {
    let decided: Promise<void> | undefined;
    onAbort(ctx.signal, () => resolve(undefined));
    const settle = (outcome: Outcome = Outcome.ack()): Promise<void> => {
      if (!(outcome instanceof Outcome))
        throw new RabbitError('CONFIG', 'settle takes an Outcome, such as Outcome.ack()');
      decided ??= ctx.signal.aborted ? Promise.resolve() : delivery.whenDecided();
      resolve(outcome);
      return decided;
    };
    receive({ payload, ctx, settle });
  });
}

/** A queue's deliveries, for `subscribe` or for `for await`. Each subscription is a consumer of its own. */
export interface DeliveryStream<T>
  extends Observable<PendingDelivery<T>>, AsyncIterable<PendingDelivery<T>> {}

export class IterableDeliveries<T>
  extends GuardedObservable<PendingDelivery<T>>
  implements DeliveryStream<T>
{
  async *[Symbol.asyncIterator](): AsyncGenerator<PendingDelivery<T>> {
    const waiting = new Fifo<PendingDelivery<T>>();
    let failure: { error: unknown } | undefined;
    let wake: (() => void) | undefined;
    const subscription = this.subscribe({
      next: (delivery: PendingDelivery<T>) => {
        const place = waiting.push(delivery);
        // One that timed out or was lost before its turn comes again from the broker.
        onAbort(delivery.ctx.signal, () => place.cancel());
        wake?.();
      },
      error: (error: unknown) => (failure = { error }),
    });
    // This teardown wakes the loop when the stream completes or fails.
    subscription.add(() => wake?.());
    try {
      while (!subscription.closed) {
        const next = waiting.shift();
        if (next) yield next;
        else await new Promise<void>((resolve) => (wake = resolve));
      }
      if (failure) throw failure.error;
    } finally {
      subscription.unsubscribe();
    }
  }
}
