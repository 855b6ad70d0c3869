import { causeId, causeOf, errorChain } from './message-identity.js';
import type { ParkedMessage } from './parked-message.js';
import { FURTHER_ERRORS, MAX_GROUPS, withTime } from './poison-groups.js';
import type { PoisonCause } from './poison-results.js';
import { maskText } from './secrets.js';

/** Counts parked messages by their reason and the pattern of their error. */
export class PoisonCauses {
  private readonly causes = new Map<string, PoisonCause>();

  add(message: ParkedMessage): void {
    const { reason, parkedAt } = message;
    const own = causeOf(message);
    const hasRoom = this.causes.size < MAX_GROUPS || this.causes.has(own.id);
    // Another client may put anything in the reason too, so the overflow has one row for all reasons.
    const row = hasRoom
      ? { ...own, reason }
      : { id: causeId('', FURTHER_ERRORS), pattern: FURTHER_ERRORS, reason: 'unknown' };
    const known = this.causes.get(row.id);
    const chain = known ? undefined : errorChain(message);
    const example = known?.example ?? (chain && maskText(chain));
    this.causes.set(row.id, { ...row, example, ...withTime(known, parkedAt) });
  }

  largestFirst(): PoisonCause[] {
    return [...this.causes.values()].sort((a, b) => b.count - a.count);
  }
}
