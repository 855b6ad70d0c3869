import type { Observable } from 'rxjs';
import { Fifo, leave } from '../primitives/fifo.js';
import { GuardedObservable } from '../primitives/guarded-observable.js';
import { onAbort } from '../primitives/waiting.js';
import type { PendingDelivery } from './pending-delivery.js';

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
        onAbort(delivery.ctx.signal, () => leave(place));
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
