import type { HandlerSettings } from '../../consuming/handlers/handler.js';
import type { MessageContext } from '../../messages/message.js';
import { Outcome } from '../../messages/outcome.js';
import { isConflict, isLockTimeout } from '../adapters/sql-state.js';
import type { Transaction } from '../transactions/transaction.js';
import type { Availability } from './availability.js';

/** How often one attempt runs again while the database works. After that the message itself may be the cause. */
const MAX_RERUNS = 20;
const MAX_PAUSE_MS = 1000;
const BUSY_DELAY_MS = 1000;

/** An attempt during an outage. Its consumer stops, and gives the message back. */
export const AFTER_OUTAGE: Outcome = Outcome.retry({ counted: false, delayMs: 0 });

/** Decides which failed transactions are not their message's fault, and so spend none of its attempts. */
export class Excuses {
  /** A delivery keeps its body through its retries in place. */
  private readonly reruns = new WeakMap<Buffer, { attempt: number; count: number }>();

  constructor(private readonly availability: Availability) {}

  /** Gives the outcome that replaces the failure, if any. It never rejects. */
  async for(
    transaction: Transaction,
    error: unknown,
    ctx: MessageContext,
    settings: HandlerSettings,
  ): Promise<Outcome | undefined> {
    const { hasBegun, hasEscaped, loan, loss } = transaction;
    if (hasEscaped)
      return Outcome.poison(
        "the handler ran COMMIT or ROLLBACK in the inbox's transaction, so a part of its work may have lasted",
      );
    if (loss === undefined && (loan.hasMetConflict || isConflict(error))) return this.rerun(ctx);
    if (loss === undefined && hasBegun) return undefined;
    if (loss === undefined && isLockTimeout(error)) return whileHandledElsewhere(settings);
    return (await this.availability.check()) ? this.rerun(ctx) : AFTER_OUTAGE;
  }

  private rerun({ raw, attempt }: MessageContext): Outcome | undefined {
    const earlier = this.reruns.get(raw);
    const count = earlier?.attempt === attempt ? earlier.count + 1 : 1;
    this.reruns.set(raw, { attempt, count });
    if (count > MAX_RERUNS) return undefined;
    const delayMs = Math.ceil(Math.random() * Math.min(10 * 2 ** count, MAX_PAUSE_MS)) || 1;
    return Outcome.retry({ counted: false, delayMs });
  }
}

/** Another transaction has this very message. Where order allows it, the copy makes way for other messages. */
function whileHandledElsewhere({ orderBy, onError }: HandlerSettings): Outcome {
  return orderBy || onError === 'retry'
    ? Outcome.retry({ counted: false, delayMs: BUSY_DELAY_MS })
    : Outcome.republish({ counted: false });
}
