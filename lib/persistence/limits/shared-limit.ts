import type { Dependency } from '../../consuming/handlers/handler.js';
import type { Reservation } from '../../consuming/channel/reservation.js';
import { cleanScope } from '../../primitives/async.js';
import type { Timer } from '../../primitives/clock.js';
import { errorText } from '../../primitives/errors.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { LimitStore } from '../store/limit-store.js';
import { conflictOf, describeTerms, type Note, type Terms } from './board.js';
import { DEFAULT_LEASE_MS, type Limit } from './definition.js';
import { Grant } from './grant.js';
import { type LimitUser, type Permit, Turns } from './turns.js';

/** Between two posts. An embedded database answers without a turn of the event loop, and would starve its timers. */
const MIN_PAUSE_MS = 2;
const MIN_POLL_MS = 10;
const RETRY_MS = 1000;
/**
 * How long an attempt whose grant has run out waits for a new one, with its transaction open. That leaves time
 * for several posts through a full pool, of which the first comes too late and makes the next grant longer.
 */
const MAX_RENEWAL_MS = 3000;
/** Slots are held for this much less than `leaseMs`, so that another instance has noticed their return by then. */
const NOTICE_MS = 250;
/** Attempts are aborted this long before the others may take their slots. */
const ABORT_AHEAD_MS = 50;

/** One process's membership in one limit. It posts a note whenever its needs change, and often enough to keep its slots. */
export class SharedLimit implements Dependency {
  outage: string | undefined;
  conflict: string | undefined;
  readonly grant: Grant;
  readonly turns: Turns;
  private readonly users = new Map<LimitUser, Limit>();
  private readonly listeners = new Set<() => void>();
  /** The definitions of the present users. Attempts that outlast their consumer keep those of the last ones. */
  private definitions: readonly Limit[];
  private posted: Note | undefined;
  private serial: number = 0;
  private failures: number = 0;
  private posting: Promise<void> | undefined;
  private next: { readonly timer: Timer; readonly at: number } | undefined;
  /** Something has happened that the note under way does not say. */
  private isOutdated: boolean = false;
  private isStopped: boolean = false;
  private lapse: Timer | undefined;
  private rateTimers: Timer[] = [];

  constructor(
    private readonly first: Limit,
    private readonly store: LimitStore,
    private readonly host: Pick<ExtensionHost, 'clock' | 'log'>,
  ) {
    this.definitions = [first];
    this.grant = new Grant(host.clock, this.definitions);
    this.turns = new Turns(this.grant, host.clock);
  }

  watch(listener: () => void): () => void {
    this.listeners.add(listener);
    return () => void this.listeners.delete(listener);
  }

  join(user: LimitUser, definition: Limit): void {
    this.users.set(user, definition);
    const isNew = !this.definitions.some((known) => describeTerms(known) === describeTerms(definition));
    this.definitions = [...this.users.values()];
    if (isNew) this.grant.revoke();
    this.postSoon();
  }

  leave(user: LimitUser): void {
    if (!this.users.delete(user)) return;
    if (this.users.size > 0) this.definitions = [...this.users.values()];
    this.postSoon();
  }

  wait(permit: Permit, signal: AbortSignal, isBack: boolean): Promise<void> {
    const turn = this.turns.wait(permit, signal, isBack);
    if (permit.state === 'waiting' && this.turns.waitingOf(permit.user) === 1) {
      const isOnlyForOwnSlot = this.grant.allows(1, 1) && this.posted!.wants.slots > this.grant.slots;
      if (!isOnlyForOwnSlot) this.postSoon();
    }
    return turn;
  }

  reserve(permit: Permit): Reservation {
    this.turns.start(permit);
    const reservation = this.grant.reserve(this.renewGrant);
    if (this.grant.tokens * 2 < this.posted!.tokens) this.postSoon();
    return reservation;
  }

  end(permit: Permit): void {
    this.turns.end(permit);
    const { grant, turns, posted } = this;
    // A slot that was kept only for its running attempt is due to another instance.
    const isSlotFree = grant.slots < (posted?.slots ?? 0) || (turns.waiting === 0 && !grant.isValid);
    if (isSlotFree && grant.board.concurrency < Infinity) this.postSoon();
  }

  /** Gives back what is claimed. The starts stay on the board until they have left the window. */
  async stop(): Promise<void> {
    this.isStopped = true;
    this.cancelTimers();
    this.lapse?.cancel();
    await this.posting;
    if (this.posted && !isFarewell(this.posted) && this.outage === undefined) await this.post();
  }

  private get holdMs(): number {
    return Math.min(...this.definitions.map(({ leaseMs = DEFAULT_LEASE_MS }) => leaseMs)) - NOTICE_MS;
  }

  /** A grant runs out while guards or handlers keep the event loop busy. Running those again would only repeat that. */
  private readonly renewGrant = async (): Promise<void> => {
    // Only the pauses are added up, since no post can be answered while other attempts block the event loop.
    for (let waitedMs = 0; waitedMs < MAX_RENEWAL_MS; waitedMs += MIN_POLL_MS) {
      if (this.grant.isValid || this.outage !== undefined || this.isStopped) return;
      this.postSoon();
      await this.host.clock.sleep(MIN_POLL_MS);
    }
  };

  private postSoon(): void {
    if (this.posting) this.isOutdated = true;
    else if (this.failures === 0) this.postAfter(MIN_PAUSE_MS);
  }

  private postAfter(pauseMs: number): void {
    const { clock } = this.host;
    const at = clock.elapsed() + pauseMs;
    if (this.isStopped || (this.next && this.next.at <= at)) return;
    this.next?.timer.cancel();
    // A post must not run in the async context of a message, which may hold a transaction.
    const timer = cleanScope().runInAsyncScope(() => clock.after(pauseMs, () => void this.round()));
    this.next = { timer, at };
  }

  private async round(): Promise<void> {
    this.next = undefined;
    this.isOutdated = false;
    await (this.posting = this.post());
    this.posting = undefined;
    if (this.isStopped) return;
    this.cancelTimers();
    this.turns.advance();
    if (this.failures > 0) return this.postAfter(this.failures === 1 ? MIN_POLL_MS : RETRY_MS);
    this.awaitRate();
    if (this.isOutdated || !isFarewell(this.posted!)) this.postAfter(this.pauseMs(this.posted!));
    // A reserved token needs a grant without gaps, and the others count it as a claim until a note dates it.
    if (this.grant.hasReserved) this.postAfter(this.posted!.grantMs / 3);
    for (const user of this.users.keys()) user.refresh();
  }

  private async post(): Promise<void> {
    const { grant, turns, holdMs, users } = this;
    const wants = users.size > 0 ? turns.wants : { tokens: 0, slots: 0, unservedMs: 0 };
    const terms = users.size > 0 ? distinctTerms(this.definitions) : [];
    const draft = grant.draft(terms, wants, turns.running.size, holdMs);
    const { note } = draft;
    // Under a long window, the note of every process that has ever stopped would otherwise swell the board.
    const rates = note.tokens > 0 || note.starts.length > 0 ? grant.board.rates : [];
    const keepMs = Math.max(holdMs, ...rates.map(({ perMs }) => perMs + note.grantMs));
    const wasRecovering = grant.recoveryMs > 0;
    const posting = { member: grant.member, serial: ++this.serial, note: JSON.stringify(note), keepMs };
    try {
      grant.confirm(draft, await this.store.post(this.first.name, posting), this.definitions);
    } catch (error) {
      grant.revoke();
      // The first failure may only be one of the pool's broken connections.
      if (++this.failures > 1) this.setOutage(errorText(error));
      return;
    }
    this.posted = note;
    this.failures = 0;
    this.keepSlotsUntil(draft.sent.real + holdMs);
    this.reportConflict();
    this.setOutage(undefined);
    if (grant.recoveryMs > 0 && !wasRecovering)
      this.host.log.warn(
        `The database of the limit "${this.first.name}" has restarted or failed over, and may have lost the latest grants. Next: no attempt starts for ${Math.ceil(grant.recoveryMs)} ms.`,
      );
  }

  /** How long the last note will do. */
  private pauseMs(note: Note): number {
    const { grant, turns } = this;
    if (this.isOutdated) return MIN_PAUSE_MS;
    const { wants, waiting } = turns;
    const renewMs = note.grantMs / 3;
    if (waiting === 0) {
      const hasSpare = note.wants.tokens > 0 || wants.tokens > 0 || note.slots > turns.running.size;
      return hasSpare ? renewMs : note.holdMs / 4;
    }
    if (grant.recoveryMs > 0) return Math.min(Math.ceil(grant.recoveryMs), renewMs);
    const share = grant.shareFor(wants);
    const lacksTokens = grant.board.rates.length > 0 && grant.tokens < waiting;
    const mayHaveMore = (lacksTokens && share.tokens > grant.tokens) || share.slots > grant.slots;
    if (mayHaveMore || !grant.isValid) return MIN_PAUSE_MS;
    const untilClaimMs = grant.rateWaitMs - grant.aheadMs;
    if (untilClaimMs > 0) return Math.min(untilClaimMs + 1, note.grantMs);
    // Its own attempts will make room, or else only another member's next note can.
    if (grant.allows(1, 1) && turns.running.size >= grant.slots) return renewMs;
    return Math.min(Math.max(turns.unservedMs / 10, MIN_POLL_MS), renewMs);
  }

  /** The timers are on each waiting queue's clock of delays, so that the test kit can skip the wait. */
  private awaitRate(): void {
    const waitMs = this.turns.waiting > 0 ? Math.ceil(this.grant.rateWaitMs) : 0;
    if (waitMs === 0) return;
    const wake = (): void => {
      this.turns.advance();
      if (this.turns.waiting > 0) this.postSoon();
    };
    this.rateTimers = this.turns.waitingUsers.map(({ queue }) =>
      this.host.clock.delays(queue).after(waitMs, wake),
    );
  }

  private keepSlotsUntil(end: number): void {
    const { clock } = this.host;
    this.lapse?.cancel();
    if (this.isStopped || this.grant.board.concurrency === Infinity) return;
    const abortAll = (): void => [...this.turns.running].forEach((permit) => permit.user.abort(permit));
    this.lapse = clock.after(Math.max(end - ABORT_AHEAD_MS - clock.elapsed(), 0), abortAll).unref();
  }

  private cancelTimers(): void {
    this.next?.timer.cancel();
    this.next = undefined;
    for (const timer of this.rateTimers.splice(0)) timer.cancel();
  }

  private reportConflict(): void {
    const conflict = conflictOf(this.first.name, this.grant.board);
    if (conflict !== undefined && conflict !== this.conflict) this.host.log.warn(conflict);
    this.conflict = conflict;
  }

  private setOutage(error: string | undefined): void {
    const { log } = this.host;
    const { name } = this.first;
    const cause = error && log.redactor.text(error);
    const wasAway = this.outage !== undefined;
    this.outage = cause && `the limit "${name}" cannot use its database: ${cause}`;
    if (wasAway === (this.outage !== undefined)) return;
    if (wasAway) log.info(`The limit "${name}" can use its database again`);
    else
      log.error(
        `The limit "${name}" cannot use its database: ${cause}. Next: its messages wait in their queues until it can.`,
      );
    for (const listener of this.listeners) listener();
  }
}

function distinctTerms(definitions: readonly Limit[]): Terms[] {
  const terms = definitions.map(({ max, perMs, concurrency }) => ({ max, perMs, concurrency }));
  return [...new Map(terms.map((one) => [describeTerms(one), one])).values()];
}

/** Whether a note is that of a member without consumers and attempts, which need post no other. */
function isFarewell({ terms, slots }: Note): boolean {
  return terms.length === 0 && slots === 0;
}
