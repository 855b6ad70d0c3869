import { MAX_PREFETCH } from '../consuming/handlers/option-parsers.js';
import { RabbitError } from '../primitives/errors.js';
import type { ParkedMessage } from './parked-message.js';
import type { PoisonProgress } from './poison-options.js';
import type { PoisonQueueAccess } from './poison-queue-access.js';

/** The most copies that are under way at once, and so the most duplicates that a kill can leave. */
export const COPY_WINDOW = 500;

/** The message leaves the poison queue once `removeAfter` resolves. Without it, or if it rejects, it stays. */
export type ScanAction = { readonly removeAfter: Promise<void> } | undefined;

/** How an operation uses the messages, which decides how many of them a scan may take at once. */
export interface ScanNeeds {
  /** The operation may wait while it visits a message, so the rest of the batch piles up in memory. */
  readonly isSlow: boolean;
  /** The operation publishes, so there is no point in starting while that cannot be done. */
  readonly publishes: boolean;
  /** The operation removes messages, so it must leave alone those that were parked after it started. */
  readonly removes: boolean;
  /** The most messages that the operation removes in a second. */
  readonly ratePerSecond?: number;
}

export interface ScanVisitor extends ScanNeeds {
  /** Called in the queue's order, one at a time. It never rejects. */
  visit(message: ParkedMessage): Promise<ScanAction>;
  progress?(progress: PoisonProgress): void;
  /** Told how many of the messages that were parked at the start are still parked, held ones included. */
  stillParked(count: number): void;
}

/** The most messages that a quick operation takes at once. It keeps none of their bodies. */
const MAX_HELD = 10_000;
/** A batch is sized to hold about this much, going by the largest body so far. */
const BATCH_BYTES = 32 * 1024 * 1024;
const FIRST_BATCH = 16;
/** The broker closes a channel that holds a message for 30 minutes. */
const MAX_HOLD_SECONDS = 600;

/** What becomes of the messages that stay in the poison queue. */
export interface ScanPlan {
  /**
   * `requeue` takes them all and requeues them. `renew` takes a batch at a time, and replaces each message by
   * a copy at the back. `probe` renews if the first message was requeued before, and requeues otherwise.
   */
  readonly keep: 'requeue' | 'probe' | 'renew';
  /** Whether a message that was never requeued survives one requeue. */
  readonly survivesRequeue: boolean;
  /** Whether a message that states no priority has one all the same, and so can overtake others. */
  readonly hasDefaultPriority: boolean;
}

/**
 * A quorum queue drops a message that is requeued more often than its delivery limit, and AMQP does not show
 * a limit that a policy sets. So no message of a quorum queue is requeued twice, if copies can be written.
 */
export async function planScan(
  access: PoisonQueueAccess,
  total: number,
  needs: ScanNeeds,
): Promise<ScanPlan> {
  const limit = await access.deliveryLimit();
  const survivesRequeue = limit !== 'first-return';
  const isQuorum43 = limit !== 'classic' && access.isRabbit43;
  const queue = { survivesRequeue, hasDefaultPriority: isQuorum43 };
  const fitsMemory = total <= (needs.isSlow ? COPY_WINDOW : MAX_PREFETCH);
  if (limit === 'classic' && !needs.publishes && fitsMemory) return { keep: 'requeue', ...queue };

  const obstacle = await access.whyNotWritable();
  if (obstacle) {
    if (needs.publishes) throw obstacle;
    if ((limit === 'lifted' || limit === 'classic') && total <= MAX_PREFETCH)
      return { keep: 'requeue', ...queue };
    const why = `Queue "${access.poisonQueue}" was left alone, since reading it safely takes copies`;
    throw new RabbitError(obstacle.code, `${why}. ${obstacle.message}`, { cause: obstacle });
  }
  await access.openWayInto(access.poisonQueue);
  const mayHold = needs.publishes
    ? Math.min(FIRST_BATCH, Math.ceil(needs.ratePerSecond ?? Infinity))
    : needs.isSlow
      ? COPY_WINDOW
      : MAX_HELD;
  // Without a delivery limit, RabbitMQ 3 would put the probed message behind all the others.
  // Under a delayed-retry policy, RabbitMQ 4.3 would hide the requeued messages from the next scan.
  const mayProbe = survivesRequeue && limit !== 'unknown' && !isQuorum43 && total <= mayHold;
  return { keep: mayProbe ? 'probe' : 'renew', ...queue };
}

/** Chooses the size of each batch of a scan that renews. */
export class BatchSizer {
  private previous: number = 0;
  private largestBody: number = 1;

  constructor(private readonly ratePerSecond: number = Infinity) {}

  noteBody(bytes: number): void {
    this.largestBody = Math.max(this.largestBody, bytes);
  }

  /**
   * The broker's count of ready messages leaves out those that are held, and alerts watch that count. So a
   * paced replay holds one second's worth, and takes more only while it passes over messages.
   */
  next(unread: number, hasRemoved: boolean): number {
    const { previous, ratePerSecond } = this;
    const passingOver = hasRemoved ? 0 : Math.min(2 * previous, unread / 2, ratePerSecond * MAX_HOLD_SECONDS);
    const byPace = Math.max(ratePerSecond, passingOver);
    const byMemory = previous === 0 ? FIRST_BATCH : Math.min(COPY_WINDOW, BATCH_BYTES / this.largestBody);
    return (this.previous = Math.ceil(Math.min(byPace, byMemory)));
  }
}
