import type { MessageSearch } from '../../poison/search-message.js';
import { SearchText, type TextMatch } from '../../poison/search-text.js';
import { errorText } from '../../primitives/errors.js';
import type { Redactor } from '../../primitives/logging/redactor.js';
import type { Gap, Hit, Place, SearchReport } from './search-results.js';
import { stoppedGap } from './search-wording.js';

export interface SearchOptions {
  readonly text: string;
  readonly redactor: Redactor;
  /** Matches and shows secrets too. */
  readonly reveal?: boolean;
  /** The most hits of one place. Further matches are only counted, which bounds the memory. */
  readonly limit: number;
  readonly signal: AbortSignal;
  readonly onHit: (hit: Hit) => void;
}

const UNREADABLE = {
  sealed: 'They are encrypted or stored elsewhere, so only their ids and headers were searched',
  binary: 'They are binary or do not decompress, so only plain text in them could match',
} as const;

/** One search: its text, the places that it has reached, and what it could not look in. */
export class Search {
  readonly text: SearchText;
  readonly signal: AbortSignal;
  private readonly places: Place[] = [];
  private readonly gaps: Gap[] = [];
  private readonly unreadable = { sealed: 0, binary: 0 };

  constructor(private readonly options: SearchOptions) {
    this.text = new SearchText(options.text, options.reveal ? undefined : options.redactor);
    this.signal = options.signal;
  }

  /** Where the search stands now. */
  report(): SearchReport {
    const bodies = (['sealed', 'binary'] as const).flatMap((kind) => {
      const count = this.unreadable[kind];
      const what = count === 1 ? 'The body of 1 message' : `The bodies of ${count} messages`;
      return count === 0 ? [] : { what, why: UNREADABLE[kind], isFailure: false };
    });
    const masked = {
      what: 'Masked values',
      why: 'Secrets match only when they are revealed',
      isFailure: false,
    };
    const stopped = this.places.some(({ state }) => state === 'stopped') ? [stoppedGap(this.places)] : [];
    const gaps = [...stopped, ...bodies, ...this.gaps, ...(this.text.redactor ? [masked] : [])];
    return {
      places: this.places,
      notSearched: gaps.sort((a, b) => Number(b.isFailure) - Number(a.isFailure)),
    };
  }

  /** Notes what no search with these options can look in. */
  passOver(what: string, why: string): void {
    this.gaps.push({ what, why, isFailure: false });
  }

  fail(what: string, error: unknown): void {
    const why = this.options.redactor.text(errorText(error)).replace(/\s*\n\s*/g, ' ');
    this.gaps.push({ what, why, isFailure: true });
  }

  addPlace(kind: Place['kind'], name: string): Place {
    const place: Place = { kind, name, state: 'waiting', read: 0, matched: 0 };
    this.places.push(place);
    return place;
  }

  /** Runs the search of one place, and never rejects: a failure there must not hide what other places hold. */
  async visit(place: Place, what: string, work: () => Promise<unknown>): Promise<void> {
    try {
      this.signal.throwIfAborted();
      await work();
      place.state = 'searched';
    } catch (error) {
      place.state = this.signal.aborted ? 'stopped' : 'failed';
      if (place.state === 'failed') this.fail(what, error);
    }
  }

  /** Gives the match, and counts a body that may hide one. */
  noted({ match, body }: MessageSearch): TextMatch | undefined {
    if (body && !match) this.unreadable[body]++;
    return match;
  }

  /** `hit` is called only for a match within the limit. */
  found(place: Place, hit: () => Hit): void {
    if (++place.matched <= this.options.limit) this.options.onHit(hit());
  }
}
