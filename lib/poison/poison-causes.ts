import type { Redactor } from '../primitives/logging/redactor.js';
import { causeId, causeOf, errorChain } from './message-identity.js';
import type { ParkedMessage } from './parked-message.js';
import { FURTHER_ERRORS, MAX_GROUPS, withTime } from './poison-groups.js';
import type { PoisonCause } from './poison-results.js';

/** Counts parked messages by their reason and the pattern of their error. */
export class PoisonCauses {
  private readonly causes = new Map<string, PoisonCause>();

  constructor(private readonly redactor: Redactor) {}

  add(message: ParkedMessage): void {
    const { reason, parkedAt } = message;
    const own = causeOf(message);
    const hasRoom = this.causes.size < MAX_GROUPS || this.causes.has(own.id);
    // Another client may put anything in the reason too, so the overflow has one row for all reasons.
    const row = hasRoom
      ? { ...own, reason }
      : { id: causeId('', FURTHER_ERRORS), pattern: FURTHER_ERRORS, reason: 'unknown' };
    const known = this.causes.get(row.id);
    const example = known ? known.example : errorChain(message, (error) => this.redactor.text(error));
    const pattern = known?.pattern ?? (hasRoom ? causeOf(message, this.redactor).pattern : row.pattern);
    this.causes.set(row.id, { ...row, pattern, example, ...withTime(known, parkedAt) });
  }

  largestFirst(): PoisonCause[] {
    return [...this.causes.values()].sort((a, b) => b.count - a.count);
  }
}
