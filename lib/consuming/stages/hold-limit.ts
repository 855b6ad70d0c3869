import type { ConsumerControl, Stage, StageHost, Verdict } from '../pipeline/stage.js';
import type { Decision } from '../settlement/decision.js';
import type { Clock } from '../../primitives/clock.js';
import { DeliveryContext } from '../channel/delivery-context.js';
import type { Delivery, DeliveryChannel } from '../channel/delivery.js';

/** RabbitMQ's default consumer timeout is 30 minutes. A quorum queue counts each return, so they are kept few. */
export const MAX_HOLD_MS = 25 * 60_000;
/** Half of RabbitMQ's default consumer timeout. Deliveries that keep their place through an outage go back this often. */
export const MAX_OUTAGE_HOLD_MS = 900_000;
const WORN_DELIVERY_COUNT = 3;
const SURVEY_EVERY_MS = 10_000;

/** What one channel held when it was last looked at, and since when. */
interface Survey {
  readonly at: number;
  /** By delivery tag. */
  readonly heldSince: ReadonlyMap<number, number>;
  readonly oldestSince: number;
}

/**
 * Keeps retries in place clear of the broker's consumer timeout. Before a message that is retried, or one that waits
 * behind it, has been held for too long, all go back to the queue together and are taken again in their order.
 */
export class HoldLimit implements Stage {
  /** A queue that goes with its consumer cannot take its messages back. */
  static for({ plan, deps, consumer }: StageHost): Stage | undefined {
    return consumer && !plan.goesWhenUnused ? new HoldLimit(deps.clock, consumer) : undefined;
  }

  private readonly surveys = new WeakMap<DeliveryChannel, Survey>();

  private constructor(
    private readonly clock: Clock,
    private readonly consumer: ConsumerControl,
  ) {}

  decided({ delivery: { consumerChannel, queue }, ctx }: Verdict, decision: Decision): void {
    if (decision.kind !== 'retry') return;
    const { delayMs } = decision;
    // Only a broker with a longer consumer timeout allows such a delay.
    if (delayMs >= MAX_HOLD_MS) return;
    const now = this.clock.delays().now();
    const endedAt = this.clock.elapsed();
    const attemptMs = endedAt - (DeliveryContext.startOf(ctx) ?? endedAt);
    const { oldestSince } = this.survey(consumerChannel, now, attemptMs);
    if (now - oldestSince + 2 * delayMs + attemptMs <= MAX_HOLD_MS) return;
    // The messages go back when this wait is over, so that the return does not cut it short.
    void this.clock
      .delays(queue)
      .sleep(delayMs, consumerChannel.ending)
      .then(() => {
        if (!consumerChannel.isEnding) this.consumer.reattach();
      });
  }

  /** Deliveries are not timed on arrival, which would cost each of them. A new one counts from the attempt's start. */
  private survey(channel: DeliveryChannel, at: number, attemptMs: number): Survey {
    const last = this.surveys.get(channel);
    if (last && at - last.at < SURVEY_EVERY_MS) return last;
    const heldSince = new Map<number, number>();
    let oldestSince = at;
    for (const { message } of channel.held()) {
      const since = last?.heldSince.get(message.deliveryTag) ?? at - attemptMs;
      heldSince.set(message.deliveryTag, since);
      oldestSince = Math.min(oldestSince, since);
    }
    const survey = { at, heldSince, oldestSince };
    this.surveys.set(channel, survey);
    return survey;
  }
}

/**
 * A quorum queue counts each return of a message, and a high count costs the message its place or makes it the suspect
 * of a crash. So an outage that comes and goes, or that one standby after another meets, does not send such a one back.
 */
export function isWorn({ deliveryCount }: Delivery): boolean {
  return deliveryCount >= WORN_DELIVERY_COUNT;
}
