import type { QueueRoute } from '../../broker/topology/side-queues.js';
import type { MessageProperties } from '../../messages/message.js';
import { backoffDelay, DEFAULT_BACKOFF } from '../../primitives/backoff.js';
import { errorText, HeadersTooLargeError } from '../../primitives/errors.js';
import type { Delivery } from '../channel/delivery.js';
import type { ConsumingDeps } from './consuming-deps.js';
import { carriesItsHistory, type CopyChanges, copyProperties, retryProperties } from './copy.js';
import { describeDelivery } from './failure-report.js';
import type { StallDetector } from './stall-detector.js';

export type CopyRoute = Omit<QueueRoute, 'queue'>;

/** `refused`: the caller chose to stop trying, and still has the delivery. `returned`: the broker has it back. */
type CopyResult = { readonly end: 'stored' | 'returned' } | { readonly end: 'refused'; error: unknown };

const COPY_BACKOFF = { ...DEFAULT_BACKOFF, initialMs: 500 };

/** The connection's frame size, if a copy failed because its headers exceed that. */
export function exceededFrameBytes(error: unknown): number | undefined {
  const cause = error instanceof Error ? error.cause : undefined;
  return cause instanceof HeadersTooLargeError ? cause.frameBytes : undefined;
}

/** Replaces a delivery with a copy in some queue. The original is acked only once the broker has confirmed the copy. */
export class Copier {
  private loggedCause: string | undefined;

  constructor(
    private readonly deps: ConsumingDeps,
    private readonly stalls: StallDetector,
  ) {}

  /** Tries once. Rejects with the reason why the copy was not stored. */
  async once(delivery: Delivery, route: CopyRoute, changes: CopyChanges, timeoutMs: number): Promise<void> {
    try {
      const properties = changes.isRetry
        ? retryProperties(delivery, changes)
        : copyProperties(delivery, changes);
      if (changes.deferral && !carriesItsHistory(properties, delivery))
        throw new RangeError('its headers leave no room for its route');
      await this.store(delivery, route, properties, timeoutMs);
    } catch (error) {
      const frameBytes = exceededFrameBytes(error);
      if (frameBytes === undefined) throw error;
      const smaller = copyProperties(delivery, changes, frameBytes);
      if (!changes.poison && !carriesItsHistory(smaller, delivery)) throw error;
      await this.store(delivery, route, smaller, timeoutMs);
    }
  }

  /** Tries until the copy is stored, the channel ends or `givesUp` says so. Meanwhile the original stays unacked. */
  async untilStored(
    delivery: Delivery,
    route: CopyRoute,
    changes: CopyChanges,
    givesUp?: (error: unknown) => boolean,
  ): Promise<CopyResult> {
    const { consumerChannel } = delivery;
    const { clock, publishTimeoutMs } = this.deps;
    let cause = '';
    let removeObstacle: (() => void) | undefined;
    try {
      for (let failures = 1; !consumerChannel.gone.aborted; failures++) {
        try {
          await this.once(delivery, route, changes, publishTimeoutMs);
          if (failures > 1) this.loggedCause = undefined;
          return { end: 'stored' };
        } catch (error) {
          if (consumerChannel.gone.aborted) break;
          if (givesUp?.(error)) return { end: 'refused', error };
          cause = errorText(error);
        }
        removeObstacle ??= this.stalls.add(() => `the broker does not take their copies: ${cause}`);
        this.logFailure(delivery, cause);
        await clock.sleep(backoffDelay(COPY_BACKOFF, failures, clock), consumerChannel.ending);
        if (consumerChannel.isEnding) break;
      }
      consumerChannel.release(delivery);
      return { end: 'returned' };
    } finally {
      removeObstacle?.();
    }
  }

  private store(
    delivery: Delivery,
    { exchange, routingKey, needs }: CopyRoute,
    properties: MessageProperties,
    timeoutMs: number,
  ): Promise<void> {
    const { consumerChannel, message } = delivery;
    return new Promise((resolve, reject) => {
      this.deps.copies.submit({
        message: { exchange, routingKey, body: message.body, properties, mandatory: true },
        needs,
        timeoutMs,
        signal: consumerChannel.gone,
        done: (error) => (error ? reject(error) : resolve(consumerChannel.ack(delivery))),
      });
    });
  }

  /** Writes one line for each cause, however many copies and tries fail of it. */
  private logFailure(delivery: Delivery, cause: string): void {
    if (cause === this.loggedCause) return;
    this.loggedCause = cause;
    const what = `The copy of ${describeDelivery(delivery)} failed, so the original stays with the broker`;
    const next = delivery.consumerChannel.isEnding ? 'requeued' : 'further tries, until one works';
    this.deps.log.error(`${what}: ${cause}. Next: ${next}.`);
  }
}
