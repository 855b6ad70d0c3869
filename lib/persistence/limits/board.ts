import type { PostedNote } from '../store/limit-store.js';
import type { LimitOptions } from './definition.js';

// How the members of a limit agree without a lock. A member posts a note with its recent starts and with a claim: the
// most that it may start, and run at once, until its next note. The answer holds every note that was posted before. The
// member then starts only what fits beside the others' starts and their whole claims. Of any two claims, the later one's
// member has seen the earlier one, so together they never pass the limit. A claim that did not fit is merely unused.

export type Terms = Pick<LimitOptions, 'max' | 'perMs' | 'concurrency'>;

/** What a member posts, as JSON. It is a storage format: later releases may only add fields. */
export interface Note {
  /** The definitions that the member's handlers use. Empty once it has no consumer. */
  readonly terms: readonly Terms[];
  /** The member's recent starts, oldest first, as pairs of an age and a count. */
  readonly starts: readonly (readonly [ageMs: number, count: number])[];
  /** How many more attempts the member may start, and how many it may run at once. */
  readonly tokens: number;
  readonly slots: number;
  /** The member starts nothing once this note is `grantMs` old, and runs nothing once it is `holdMs` old. */
  readonly grantMs: number;
  readonly holdMs: number;
  readonly wants: Wants;
}

export interface Wants {
  readonly tokens: number;
  readonly slots: number;
  /** How long the member's tasks have waited without any of them starting. */
  readonly unservedMs: number;
}

/** `count` starts, of which none was later than `at`. */
export interface Starts {
  readonly at: number;
  readonly count: number;
}

/** A moment by this process's clock, and by its clock of delays. Windows follow the second, and leases the first. */
export interface Moment {
  readonly real: number;
  readonly delays: number;
}

export interface Rate {
  readonly max: number;
  readonly perMs: number;
}

/** Another member's note. Its times are this process's, and never earlier than the true ones. */
export interface Peer {
  readonly member: string;
  readonly note: Note;
  readonly posted: Moment;
  readonly starts: readonly Starts[];
}

/** The notes of one limit's other members as they were last read, and the terms that follow from all definitions. */
export class Board {
  readonly peers: readonly Peer[];
  /** Each different definition, in words. */
  readonly definitions: readonly string[];
  /** Rates with different windows cannot be compared, so each one holds. */
  readonly rates: readonly Rate[];
  readonly concurrency: number;

  constructor(notes: readonly PostedNote[], readAt: Moment, own: readonly Terms[]) {
    this.peers = notes.map(({ member, note: json, ageMs, delaysAgeMs }) => {
      const note = JSON.parse(json) as Note;
      const posted = { real: readAt.real - ageMs, delays: readAt.delays - delaysAgeMs };
      const starts = note.starts.map(([age, count]) => ({ at: posted.delays - age, count }));
      return { member, note, posted, starts };
    });
    const all = [...own, ...this.alive(readAt).flatMap(({ note }) => note.terms)];
    const distinct = new Map(all.map((terms) => [describeTerms(terms), terms]));
    this.definitions = [...distinct.keys()].sort();
    this.rates = [...distinct.values()].flatMap(({ max, perMs }) => (max && perMs ? { max, perMs } : []));
    this.concurrency = Math.min(...all.map(({ concurrency = Infinity }) => concurrency));
  }

  /** The members whose slots and definitions still count. */
  alive(now: Moment): Peer[] {
    return this.peers.filter(({ note, posted }) => now.real - posted.real < note.holdMs);
  }

  /** How many attempts this member may run at once. */
  slotRoom(now: Moment): number {
    return this.concurrency - sum(this.alive(now), ({ note }) => note.slots);
  }

  /** How many attempts this member may start at the time `at` of the clock of delays, after its `own` starts. */
  tokenRoom(own: readonly Starts[], at: number): number {
    const roomIn = ({ max, perMs }: Rate): number =>
      max -
      countAfter(own, at - perMs) -
      sum(this.peers, (peer) => countAfter(peer.starts, at - perMs) + claimAfter(peer, at - perMs));
    return Math.min(...this.rates.map(roomIn));
  }

  /** When the starts that are known, without any claims, leave room for one more. */
  opensAt(own: readonly Starts[]): number {
    const newestFirst = [...own, ...this.peers.flatMap(({ starts }) => starts)].sort((a, b) => b.at - a.at);
    const opensFor = ({ max, perMs }: Rate): number => {
      let total = 0;
      return (newestFirst.find(({ count }) => (total += count) >= max)?.at ?? -Infinity) + perMs;
    };
    return Math.max(...this.rates.map(opensFor));
  }
}

export function describeTerms({ max, perMs, concurrency }: Terms): string {
  return [max && `${max} in ${perMs} ms`, concurrency && `${concurrency} at once`]
    .filter(Boolean)
    .join(' and ');
}

/** `undefined` while all definitions agree. */
export function conflictOf(name: string, { definitions }: Board): string | undefined {
  if (definitions.length < 2) return undefined;
  return `The limit "${name}" has definitions that differ: ${definitions.join('; ')}. The stricter holds until they agree.`;
}

export function countAfter(starts: readonly Starts[], since: number): number {
  return sum(starts, ({ at, count }) => (at > since ? count : 0));
}

/** A claim counts as if all of it were used at the last moment of its grant. */
export function claimAfter({ note, posted }: Peer, since: number): number {
  return posted.delays + note.grantMs > since ? note.tokens : 0;
}

export function sum<T>(items: readonly T[], amountOf: (item: T) => number): number {
  let total = 0;
  for (const item of items) total += amountOf(item);
  return total;
}
