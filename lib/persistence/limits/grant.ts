import { reservationWithoutExpiry, type Reservation } from '../../consuming/channel/reservation.js';
import type { Clock } from '../../primitives/clock.js';
import { ignore } from '../../primitives/errors.js';
import type { PostAnswer } from '../store/limit-store.js';
import { Board, type Moment, type Note, type Starts, type Terms, type Wants } from './board.js';
import { LONG_WAIT_MS } from './definition.js';
import { type Share, shareOf } from './shares.js';
import { StartLog } from './usage.js';

/** How long a note lets its member start attempts, unless the database is slow. */
const GRANT_MS = 250;
const ANSWERS_PER_GRANT = 4;
/** Tokens are claimed before they come free, so that the way to the database takes nothing from the rate. */
const MIN_AHEAD_MS = 10;

const FREE: Reservation = reservationWithoutExpiry(ignore);

/** What one process may start under one limit, by its last note and the answer to it. It does no I/O. */
export class Grant {
  readonly member: string;
  board: Board;
  /** What is left of the claim. */
  tokens: number = 0;
  /** A start needs one of these. The note has more while attempts from a larger share still run. */
  slots: number = 0;
  /** While above 0, claims that a failover has erased from the board may still be in use, so nothing starts. */
  recoveryMs: number = 0;
  private readonly log = new StartLog();
  /**
   * The tokens of attempts whose handler has yet to be called. Every note claims them again. Until `ends`, each is covered
   * by the grant that it was taken from.
   */
  private readonly reserved = new Set<{ ends: Moment }>();
  private readonly delays: Clock;
  private ends: Moment = { real: -Infinity, delays: -Infinity };
  /** The room that was last reckoned, less the starts since. Time only adds to it, so it is reckoned again only when spent. */
  private room: Share = { tokens: 0, slots: 0 };
  private answerMs: number = 0;
  private startsSinceNote: number = 0;

  constructor(
    private readonly clock: Clock,
    terms: readonly Terms[],
  ) {
    this.member = clock.newId();
    this.delays = clock.delays();
    this.board = new Board([], this.now, terms);
  }

  get now(): Moment {
    return { real: this.clock.elapsed(), delays: this.delays.elapsed() };
  }

  get aheadMs(): number {
    return MIN_AHEAD_MS + 2 * this.answerMs;
  }

  get isValid(): boolean {
    return this.isBefore(this.ends);
  }

  get hasReserved(): boolean {
    return this.reserved.size > 0;
  }

  /** How long the starts that are known keep the rate spent. */
  get rateWaitMs(): number {
    const at = this.delays.elapsed();
    return Math.max(this.board.opensAt(this.startsUpTo(at)) - at, 0);
  }

  /** How many attempts the rate would let start now, whatever this member has claimed. */
  get tokenRoom(): number {
    const at = this.delays.elapsed();
    return this.board.tokenRoom(this.startsUpTo(at), at);
  }

  /** Whether `starts` more attempts may start now, of which the last makes `running`. */
  allows(starts: number, running: number): boolean {
    const { board } = this;
    if (!this.isValid || this.recoveryMs > 0) return false;
    if (board.rates.length > 0 && starts > this.tokens) return false;
    if (board.concurrency < Infinity && running > this.slots) return false;
    if (starts > this.room.tokens || running > this.room.slots)
      this.room = { tokens: this.tokenRoom, slots: board.slotRoom(this.now) };
    return starts <= this.room.tokens && running <= this.room.slots;
  }

  /** Takes a token for a call that comes later. Once its own grant has ended, the call must fit beside the others anew. */
  reserve(renew: Reservation['renew']): Reservation {
    this.tokens = Math.max(this.tokens - 1, 0);
    this.room = { tokens: this.room.tokens - 1, slots: this.room.slots };
    this.startsSinceNote++;
    if (this.board.rates.length === 0) {
      this.log.add(this.delays.elapsed());
      return FREE;
    }
    const token = { ends: this.ends };
    this.reserved.add(token);
    return {
      isGood: () =>
        this.isValid && this.recoveryMs === 0 && (this.isBefore(token.ends) || this.tokenRoom >= 0),
      renew,
      spend: () => {
        this.reserved.delete(token);
        this.log.add(this.delays.elapsed());
      },
      cancel: () => void this.reserved.delete(token),
    };
  }

  shareFor(wants: Wants): Share {
    const { member, slots, now } = this;
    return shareOf(
      { member, wants, slots, starts: this.startsUpTo(now.delays) },
      this.board,
      now,
      this.aheadMs,
    );
  }

  /** Writes the next note. Until its answer, only what both it and the last one allow may start. */
  draft(terms: readonly Terms[], wants: Wants, running: number, holdMs: number): Draft {
    const sent = this.now;
    this.log.trim(this.board.rates, sent.delays);
    const share = this.shareFor(wants);
    this.tokens = Math.min(this.tokens, share.tokens);
    this.slots = Math.min(this.slots, share.slots);
    this.startsSinceNote = 0;
    const grantMs = Math.ceil(Math.min(Math.max(GRANT_MS, ANSWERS_PER_GRANT * this.answerMs), holdMs / 2));
    // The others will go by this note, whose grant may be shorter than the last.
    const ends = { real: sent.real + grantMs, delays: sent.delays + grantMs };
    this.ends = earlier(this.ends, ends);
    for (const token of this.reserved) token.ends = earlier(token.ends, ends);
    const tokens = share.tokens + this.reserved.size;
    const starts = this.log.groups.map(({ at, count }) => [Math.floor(sent.delays - at), count] as const);
    const slots = Math.max(share.slots, running);
    return {
      sent,
      ends,
      share,
      note: { terms, starts, tokens, slots, grantMs, holdMs, wants },
    };
  }

  /** The grant counts from the sending, so an answer that a frozen process reads late allows nothing. */
  confirm({ note, sent, ends, share }: Draft, answer: PostAnswer, terms: readonly Terms[]): void {
    const { now } = this;
    const others = answer.notes.filter(({ member }) => member !== this.member);
    this.board = new Board(others, now, terms);
    this.recoveryMs = Math.max(this.longestClaimMs(note) - answer.serverChangeAgeMs, 0);
    this.tokens = Math.max(share.tokens - this.startsSinceNote, 0);
    this.slots = share.slots;
    this.ends = ends;
    this.room = { tokens: 0, slots: 0 };
    this.answerMs = Math.max(now.real - sent.real, this.answerMs / 2);
  }

  revoke(): void {
    this.ends = { real: -Infinity, delays: -Infinity };
  }

  /** This member's starts, with its reserved tokens as if they were spent at the time `at`. */
  private startsUpTo(at: number): readonly Starts[] {
    const { log, reserved } = this;
    return reserved.size === 0 ? log.groups : [...log.groups, { at, count: reserved.size }];
  }

  private isBefore({ real, delays }: Moment): boolean {
    return this.clock.elapsed() < real && this.delays.elapsed() < delays;
  }

  /** How long a lost note could matter. A long window is not waited out, since its members post their starts again. */
  private longestClaimMs(own: Note): number {
    const { peers, rates, concurrency } = this.board;
    const windowMs = Math.min(Math.max(0, ...rates.map(({ perMs }) => perMs)), LONG_WAIT_MS);
    const notes = [own, ...peers.map(({ note }) => note)];
    return Math.max(
      ...notes.map(({ grantMs, holdMs }) =>
        Math.max(windowMs + grantMs, concurrency < Infinity ? holdMs : 0),
      ),
    );
  }
}

function earlier(a: Moment, b: Moment): Moment {
  return { real: Math.min(a.real, b.real), delays: Math.min(a.delays, b.delays) };
}

export interface Draft {
  readonly note: Note;
  readonly share: Share;
  readonly sent: Moment;
  readonly ends: Moment;
}
