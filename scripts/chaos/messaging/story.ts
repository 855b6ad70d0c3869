import type { Fate, Kind } from './workload.js';

/** All that is known about one numbered message. */
export class Story {
  sent?: { readonly kind: Kind; readonly fate: Fate; readonly at: number; readonly timeoutMs: number };
  /** `refused` is a failure with `maybeDelivered: false`, and `unknown` is any other. */
  end?: 'resolved' | 'refused' | 'unknown';
  endedAt: number = Infinity;
  errorCode?: string;
  /** The publishing connection or a channel was lost while the publish was open, so it may have been sent again. */
  mayBeResent: boolean = false;
  firstRun?: { readonly at: number; readonly kind: Kind; readonly isCopy?: boolean };
  ranInSeveralHandlers: boolean = false;
  /** Its body, or the answer to it, was not the right one. */
  isFalse: boolean = false;
  runs: number = 0;
  handled: number = 0;
  /** When the library first reported it as parked. */
  parkedAt: number = Infinity;
  /** How many copies were found in each place. */
  readonly found = { parked: 0, 'dead-lettered': 0, queued: 0 };
  parkedAsCrashLoop: number = 0;

  /** How many times the message came to an end that a user can see. */
  get endings(): number {
    return this.handled + this.found.parked + this.found['dead-lettered'];
  }

  /** A handler or a queue had it. */
  get hasAppeared(): boolean {
    return this.runs + this.endings + this.found.queued > 0;
  }
}

export type Stories = ReadonlyMap<number, Story>;
