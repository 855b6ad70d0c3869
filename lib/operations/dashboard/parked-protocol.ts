import type { ParkedMessageView, PoisonCause } from '../../poison/parked-views.js';
import type { Hit, SearchReport } from '../search/search-results.js';

// The JSON of the routes that read poison queues and search. The page imports this file too.

/** The most messages that one request to replay or delete names, which keeps it under the usual limit of 1 MiB. */
export const MAX_FINGERPRINTS = 40_000;
/** The most messages that one read names, and so that one click can replay or delete. It bounds the memory of both. */
export const MAX_CHOSEN: number = 3 * MAX_FINGERPRINTS;
export const HITS_PER_PLACE = 10;

export type CauseView = Omit<PoisonCause, 'oldest' | 'newest'> & {
  readonly oldest: string | undefined;
  readonly newest: string | undefined;
  /** Whether this row sums up the causes beyond the cap on their number. No filter can choose its messages. */
  readonly isRemainder: boolean;
  /** A replay or a delete names its messages by these. They come when the read has ended. */
  readonly fingerprints: readonly string[];
};

export interface CauseList {
  readonly count: number;
  readonly causes: readonly CauseView[];
}

export interface MessagePage {
  readonly matched: number;
  /** The fingerprints of the matching messages on every page. They come when the read has ended. */
  readonly fingerprints: readonly string[];
  readonly messages: readonly ParkedMessageView[];
}

/** When the first and the last message of a poison queue were parked, in ISO 8601. Those that do not say are left out. */
export interface ParkedAges {
  readonly oldest?: string;
  readonly newest?: string;
}

export interface WriteResult {
  readonly count: number;
}

export interface SearchNews extends SearchReport {
  /** The hits that no earlier event has brought. */
  readonly hits: readonly Hit[];
}
