import { createHash } from 'node:crypto';
import { sleep } from '../../async/waiting.js';
import { type Delivery, MAX_DELIVERY_COUNT } from '../channel/delivery.js';

/** What the ward can do with a delivery of one queue. */
export interface SuspectActions {
  /** From this delivery count on, a message is suspected. */
  readonly suspectAt: number;
  replace(delivery: Delivery, isSuspect: boolean): Promise<boolean>;
  proceed(delivery: Delivery): void;
  park(delivery: Delivery): void;
}

interface Suspect {
  readonly delivery: Delivery;
  readonly actions: SuspectActions;
}

/** A marked message that was lost this often, and more often than any other, is the cause. */
export const STRIKES = 3;
const MAX_EXCUSES = 10_000;
/** Time for the rest of the prefetched messages to arrive, or for the last ack to leave. */
const GATHER_MS = 200;
const PAUSE_MS = 10;

/**
 * Finds the message that kills the process, without blaming those that were prefetched beside it.
 *
 * A quorum queue counts a crash, and a clean stop too, against every unsettled message, so a high count only
 * makes a suspect. A suspect is replaced by a marked copy, whose count starts again. Marked messages run one at
 * a time, and before each run the other marked ones that have a count are replaced once more. So only the
 * message that was running collects one count after another.
 */
export class CrashLoopDetector {
  private suspects: Suspect[] = [];
  private isTrying: boolean = false;
  /** An unmarked message with a high count came by, and may be the real cause of recent crashes. */
  private sawOtherCause: boolean = false;
  /** Messages that this process saw go back, so that no crash explains their next count. */
  private readonly excused = new Set<string>();

  noteReturned(delivery: Delivery): void {
    if (delivery.deliveryCount === 0 && !delivery.wasMarked) return;
    if (this.excused.size >= MAX_EXCUSES) this.excused.clear();
    this.excused.add(identity(delivery));
  }

  /** Returns `false` for an ordinary delivery, which the caller goes on with. */
  admit(delivery: Delivery, actions: SuspectActions): boolean {
    const { deliveryCount, wasMarked } = delivery;
    if (!wasMarked && deliveryCount < actions.suspectAt) return false;
    const isExcused = deliveryCount > 0 && this.excused.delete(identity(delivery));
    if (wasMarked && !isExcused) {
      this.suspects.push({ delivery, actions });
      if (!this.isTrying) void this.tryAll();
    } else if (isExcused && !wasMarked && deliveryCount < MAX_DELIVERY_COUNT) return false;
    else {
      this.sawOtherCause ||= !isExcused;
      void this.replace({ delivery, actions }, wasMarked || !isExcused);
    }
    return true;
  }

  private async tryAll(): Promise<void> {
    this.isTrying = true;
    for (let first = this.suspects[0]; first; first = this.suspects[0]) {
      const hasStrikes = this.suspects.some(({ delivery }) => delivery.deliveryCount > 0);
      await sleep(hasStrikes ? GATHER_MS : PAUSE_MS, first.delivery.consumerChannel.gone);
      await this.tryNext();
    }
    this.isTrying = false;
  }

  private async tryNext(): Promise<void> {
    const held = this.suspects.filter(({ delivery }) => delivery.state === 'held');
    const strikes = held.reduce((most, { delivery }) => Math.max(most, delivery.deliveryCount), 0);
    const leaders = held.filter(({ delivery }) => delivery.deliveryCount === strikes);
    const isUnclear = strikes >= STRIKES && (leaders.length > 1 || this.sawOtherCause);
    const accused = isUnclear ? undefined : leaders[0];
    const others = held.filter((suspect) => suspect !== accused);
    this.sawOtherCause = false;
    this.suspects = others.filter(({ delivery }) => delivery.deliveryCount === 0);
    await Promise.all(
      others.filter(({ delivery }) => delivery.deliveryCount > 0).map((other) => this.replace(other, true)),
    );
    if (!accused) return;

    const { delivery, actions } = accused;
    if (strikes >= STRIKES) return actions.park(delivery);
    // The acks of the replaced ones must leave before a run that may kill the process.
    if (strikes > 0) await sleep(PAUSE_MS, delivery.consumerChannel.gone);
    const decided = delivery.whenDecided();
    actions.proceed(delivery);
    await decided;
  }

  /** Without a copy, handling the message is better than leaving it. */
  private async replace({ delivery, actions }: Suspect, isSuspect: boolean): Promise<void> {
    if (!delivery.claim() || (await actions.replace(delivery, isSuspect)) || delivery.state === 'done')
      return;
    delivery.state = 'held';
    actions.proceed(delivery);
  }
}

function identity({ queue, message }: Delivery): string {
  const id = message.properties.messageId ?? createHash('sha1').update(message.body).digest('base64');
  return `${queue}\0${id}`;
}
