import type { Clock } from '../../primitives/clock.js';
import type { Placement } from '../store/outbox-store.js';

/**
 * The test kit's time stands still while the real clock, from which an app reckons `at`, goes on. So of two messages for
 * one moment, the one that is written later would be due first. This keeps a key's messages in the order of their `at`.
 */
export class VirtualDueTimes {
  private readonly byKey = new Map<string, { readonly atMs: number; readonly virtualMs: number }[]>();

  private constructor(private readonly clock: Clock) {}

  /** Gives `undefined` outside the test kit. */
  static for(clock: Clock): VirtualDueTimes | undefined {
    return clock.delays().isVirtual && !clock.isVirtual ? new VirtualDueTimes(clock) : undefined;
  }

  place(placement: Placement): Placement {
    const { key, due } = placement;
    if (key === undefined || !due || !('atMs' in due)) return placement;
    const waitMs = due.atMs - this.clock.now();
    // A message that is due waits for no other, which may have been rolled back or cancelled.
    if (waitMs <= 0) return placement;
    const virtualNow = this.clock.delays().now();
    const known = this.byKey.get(key)?.filter(({ virtualMs }) => virtualMs > virtualNow) ?? [];
    const dueMs = known.reduce(
      (latest, other) => (other.atMs <= due.atMs ? Math.max(latest, other.virtualMs) : latest),
      virtualNow + waitMs,
    );
    this.byKey.set(key, [...known, { atMs: due.atMs, virtualMs: dueMs }]);
    return { ...placement, due: { afterMs: dueMs - virtualNow } };
  }
}
