import type { Redactor } from '../primitives/logging/redactor.js';
import type { ParkedMessage } from './parked-message.js';

/** The messages that have one reason and one error. */
export interface PoisonGroup {
  readonly reason: string;
  readonly error: string | undefined;
  readonly count: number;
  readonly oldest: Date | undefined;
  readonly newest: Date | undefined;
}

type Span = Pick<PoisonGroup, 'count' | 'oldest' | 'newest'>;

/** Errors that quote an id are all different, so beyond this many they are counted by reason alone. */
export const MAX_GROUPS = 1000;
export const FURTHER_ERRORS = '(further errors)';

/** The count and the times of a group, with one more message. */
export function withTime(span: Span | undefined, parkedAt: Date | undefined): Span {
  const { count = 0, oldest = parkedAt, newest = parkedAt } = span ?? {};
  return {
    count: count + 1,
    oldest: parkedAt && oldest && parkedAt < oldest ? parkedAt : oldest,
    newest: parkedAt && newest && parkedAt > newest ? parkedAt : newest,
  };
}

/** Counts parked messages by their reason and the text of their error, with its secrets masked. */
export class PoisonGroups {
  private readonly groups = new Map<string, PoisonGroup>();

  constructor(private readonly redactor: Redactor) {}

  add({ reason, error: whole, parkedAt }: ParkedMessage): void {
    const stated = whole && this.redactor.text(whole);
    const keyOf = (error: string | undefined): string => JSON.stringify([reason, error]);
    const error = this.groups.size < MAX_GROUPS || this.groups.has(keyOf(stated)) ? stated : FURTHER_ERRORS;
    this.groups.set(keyOf(error), { reason, error, ...withTime(this.groups.get(keyOf(error)), parkedAt) });
  }

  largestFirst(): PoisonGroup[] {
    return [...this.groups.values()].sort((a, b) => b.count - a.count);
  }
}
