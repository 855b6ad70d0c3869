import { type Board, claimAfter, countAfter, type Moment, type Starts, sum, type Wants } from './board.js';

/** A member that has posted nothing for this much longer than its grant may be dead, so no share is kept for it. */
const SILENCE_MS = 250;
/** A member that has started nothing for this long takes a slot from one that has some. */
const TURN_MS = 250;

/** One member that wants a part of the limit. */
export interface Contender {
  readonly member: string;
  readonly wants: Wants;
  readonly starts: readonly Starts[];
  /** The slots that it holds now. */
  readonly slots: number;
}

export interface Share {
  readonly tokens: number;
  readonly slots: number;
}

/**
 * What `own` should claim, so that no member starves and nothing that one could use lies idle. Every member reckons the
 * same way. Only fairness depends on this; the board alone keeps the limit. Tokens that come free within `aheadMs` count.
 */
export function shareOf(own: Contender, board: Board, now: Moment, aheadMs: number): Share {
  const heard = board.peers.filter(({ note, posted }) => now.real - posted.real < note.grantMs + SILENCE_MS);
  const others = heard.map(({ member, starts, posted, note: { wants, slots } }) => {
    const unservedMs = wants.unservedMs && wants.unservedMs + now.real - posted.real;
    return { member, starts, slots, wants: { ...wants, unservedMs } };
  });
  const all = [own, ...others];

  const silentSlots = sum(board.alive(now), (peer) => (heard.includes(peer) ? 0 : peer.note.slots));
  const slots = divide(board.concurrency - silentSlots, all.toSorted(forSlots), ({ wants }) => [
    0,
    wants.slots,
  ]);

  const at = now.delays + aheadMs;
  const ranked = all.toSorted(forTokens);
  const tokens = board.rates.map(({ max, perMs }) => {
    const used = ({ starts }: Pick<Contender, 'starts'>): number => countAfter(starts, at - perMs);
    const taken = sum(
      board.peers,
      (peer) => used(peer) + (heard.includes(peer) ? 0 : claimAfter(peer, at - perMs)),
    );
    // A token is of no use to a member that gets no slot.
    const range = (one: Contender): Range => [used(one), slots.get(one) ? one.wants.tokens : 0];
    return divide(max - used(own) - taken, ranked, range).get(own)!;
  });
  return {
    tokens: tokens.length === 0 ? 0 : Math.max(Math.min(...tokens, board.tokenRoom(own.starts, at)), 0),
    slots: Math.max(Math.min(slots.get(own)!, board.slotRoom(now)), 0),
  };
}

function forTokens(a: Contender, b: Contender): number {
  return b.wants.unservedMs - a.wants.unservedMs || (a.member < b.member ? -1 : 1);
}

/** A slot stands idle while it changes hands, so its holder keeps it unless another member has had none for a turn. */
function forSlots(a: Contender, b: Contender): number {
  const starvedMs = ({ wants: { unservedMs } }: Contender): number => (unservedMs > TURN_MS ? unservedMs : 0);
  return starvedMs(b) - starvedMs(a) || b.slots - a.slots || (a.member < b.member ? -1 : 1);
}

/** What a member has had already, and how much more it wants. */
type Range = readonly [had: number, wanted: number];

/** Gives each unit of `total` to the member that has had least and wants more. Of equals, the earlier one comes first. */
function divide<T>(total: number, members: readonly T[], rangeOf: (member: T) => Range): Map<T, number> {
  const ranges = members.map(rangeOf);
  const upTo = ([had, wanted]: Range, level: number): number => Math.min(Math.max(level - had, 0), wanted);
  let [level, tooHigh] = [0, Math.max(...ranges.map(([had, wanted]) => had + wanted)) + 1];
  while (tooHigh - level > 1) {
    const middle = Math.floor((level + tooHigh) / 2);
    if (sum(ranges, (range) => upTo(range, middle)) <= total) level = middle;
    else tooHigh = middle;
  }
  let left = total - sum(ranges, (range) => upTo(range, level));
  const parts = ranges.map((range) => {
    const part = upTo(range, level);
    return upTo(range, level + 1) > part && left-- > 0 ? part + 1 : part;
  });
  return new Map(members.map((member, index) => [member, parts[index]!]));
}
