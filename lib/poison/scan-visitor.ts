import type { ParkedMessage } from './parked-message.js';
import type { PoisonProgress } from './poison-options.js';

/** The most copies that are under way at once, and so the most duplicates that a kill can leave. */
export const COPY_WINDOW = 500;

/** The message leaves the poison queue once `removeAfter` resolves. Without it, or if it rejects, it stays. */
export type ScanAction = { readonly removeAfter: Promise<void> } | undefined;

/** How an operation uses the messages, which decides how many of them a scan may take at once. */
export interface ScanNeeds {
  /** It may wait while it visits a message, so the rest of the batch piles up in memory. */
  readonly isSlow: boolean;
  /** It publishes, so there is no point in starting while that cannot be done. */
  readonly publishes: boolean;
  /** It removes messages, so it must leave alone those that were parked after it started. */
  readonly removes: boolean;
  /** The most messages that it removes in a second. */
  readonly ratePerSecond?: number;
}

export interface ScanVisitor extends ScanNeeds {
  /** Called in the queue's order, one at a time. It never rejects. */
  visit(message: ParkedMessage): Promise<ScanAction>;
  progress?(progress: PoisonProgress): void;
  /** Told how many of the messages that were parked at the start are still parked, held ones included. */
  stillParked(count: number): void;
}
