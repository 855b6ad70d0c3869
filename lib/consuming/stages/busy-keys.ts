import { DEFERRED_QUEUES } from '../../broker/topology/side-queues.js';

/** This many messages of a key stay in the work queue. */
const QUIET_COUNT = 4;
/** Up to this many go to the first deferred queue, so that a small burst never waits behind a large backlog. */
const BURST_COUNT = 20;
/** All counts are halved after this many messages, which bounds the number of keys too. */
const HALF_LIFE = 10_000;

export const BURST_QUEUE = 0;

/** Counts the keys of one backlog, and says which deferred queue each message belongs in. */
export class BusyKeys {
  private readonly counts = new Map<number, number>();
  private seen: number = 0;

  /** Gives `undefined` while the key is quiet. All instances choose the same queue for a key's large backlog. */
  place(key: string): number | undefined {
    if (++this.seen % HALF_LIFE === 0) this.halve();
    const hash = hashOf(key);
    const count = (this.counts.get(hash) ?? 0) + 1;
    this.counts.set(hash, count);
    if (count <= QUIET_COUNT) return undefined;
    return count <= BURST_COUNT ? BURST_QUEUE : 1 + (hash % (DEFERRED_QUEUES - 1));
  }

  clear(): void {
    this.counts.clear();
  }

  private halve(): void {
    for (const [hash, count] of this.counts)
      if (count > 1) this.counts.set(hash, count >> 1);
      else this.counts.delete(hash);
  }
}

/** FNV-1a. */
function hashOf(key: string): number {
  let hash = 0x811c9dc5;
  for (let at = 0; at < key.length; at++) hash = Math.imul(hash ^ key.charCodeAt(at), 0x01000193);
  return hash >>> 0;
}
