import { isDeepStrictEqual } from 'node:util';
import type { MessageHeaders, OutgoingMessage, WireMessage } from '../../messages/message.js';
import { SequenceMap } from '../../primitives/sequence-map.js';

export type Answer = 'accepted' | 'nacked' | 'returned';

interface Slot<T> {
  readonly item: T;
  readonly message: OutgoingMessage;
  isReturned: boolean;
}

/** Matches one channel's confirms and returns to what was written on it. Each item is answered once. */
export class ConfirmWindow<T> {
  private readonly slots = new SequenceMap<Slot<T>>();
  private next: number = 1;
  private lastReturned: number = 0;

  constructor(private readonly answer: (item: T, answer: Answer) => void) {}

  /** The sequence number of the oldest item that has no answer. */
  get oldest(): number | undefined {
    return this.slots.firstKey;
  }

  written(item: T, message: OutgoingMessage): void {
    this.slots.set(this.next++, { item, message, isReturned: false });
  }

  confirmed(sequence: number, multiple: boolean, accepted: boolean): void {
    if (!multiple) return this.settle(sequence, accepted);
    const last = Math.min(sequence, this.next - 1);
    for (let at = this.oldest; at !== undefined && at <= last; at = this.oldest) this.settle(at, accepted);
  }

  /**
   * A return has no sequence number, and ids may be reused, so it goes to the earliest message with the same
   * content. Returns come in publish order, which lets the search start at the last one. Gives whether it found one.
   */
  returned(message: WireMessage): boolean {
    const lowest = this.oldest ?? this.next;
    const at = this.find(message, Math.max(lowest, this.lastReturned + 1)) ?? this.find(message, lowest);
    const slot = at === undefined ? undefined : this.slots.get(at);
    if (at === undefined || !slot) return false;
    slot.isReturned = true;
    this.lastReturned = at;
    return true;
  }

  /** The channel is gone. Returns what was never answered, in the order of writing. */
  takeUnanswered(): T[] {
    const items = this.slots.values().map((slot) => slot.item);
    this.slots.clear();
    return items;
  }

  private settle(sequence: number, accepted: boolean): void {
    const slot = this.slots.take(sequence);
    if (slot) this.answer(slot.item, accepted ? (slot.isReturned ? 'returned' : 'accepted') : 'nacked');
  }

  private find(returned: WireMessage, from: number): number | undefined {
    let similar: number | undefined;
    for (let at = from; at < this.next; at++) {
      const slot = this.slots.get(at);
      if (!slot || slot.isReturned || !isSameMessage(slot.message, returned)) continue;
      if (isSameTable(slot.message.properties.headers, returned.properties.headers)) return at;
      similar ??= at;
    }
    return similar;
  }
}

function isSameMessage(sent: OutgoingMessage, returned: WireMessage): boolean {
  return (
    sent.mandatory &&
    isSameText(sent.properties.messageId, returned.properties.messageId) &&
    isSameText(sent.routingKey, returned.routingKey) &&
    isSameText(sent.exchange, returned.exchange) &&
    sent.body.equals(returned.body)
  );
}

/** A lone surrogate comes back as U+FFFD. */
function isSameText(sent: string | undefined, returned: string | undefined): boolean {
  if (sent === undefined || !returned?.includes('\uFFFD')) return sent === returned;
  return Buffer.from(sent).toString() === returned;
}

/** A value with a stated type reads back as its bare value. */
function isSameTable(sent: MessageHeaders = {}, returned: MessageHeaders = {}): boolean {
  return Object.keys({ ...sent, ...returned }).every((key) => {
    const bare = (sent[key] as { value?: unknown } | null | undefined)?.value ?? sent[key];
    return (
      key === 'BCC' || isDeepStrictEqual(sent[key], returned[key]) || isDeepStrictEqual(bare, returned[key])
    );
  });
}
