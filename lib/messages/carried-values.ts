import { ignore } from '../primitives/waiting.js';
import type { MessageContext } from './message.js';

/** A value that middleware has put in an attempt's async context. A guard that starts a store of its own can drop it. */
export interface CarriedValue {
  isLost(): boolean;
  /** Calls `next` in a context that has the value again, and returns what `next` returns. */
  restore(next: () => Promise<unknown>): unknown;
}

const CARRIED = Symbol.for('nestjs-warren:carried-values');
type Carrier = { [CARRIED]?: Map<object, CarriedValue> };

/** Replaces what `owner` had put there, as on an earlier attempt. */
export function carry(ctx: MessageContext, owner: object, value: CarriedValue): void {
  const carrier = ctx as Carrier;
  if (!carrier[CARRIED]) Object.defineProperty(carrier, CARRIED, { value: new Map() });
  carrier[CARRIED]!.set(owner, value);
}

/** Gives `undefined`, without calling `next`, when no value is lost. Otherwise gives what `next` does, with them all restored. */
export function restoreLost(ctx: MessageContext, next: () => Promise<unknown>): Promise<unknown> | undefined {
  const carried = (ctx as Carrier)[CARRIED];
  const lost = carried && [...carried.values()].filter((value) => value.isLost());
  if (!lost?.length) return undefined;
  let started: Promise<unknown> | undefined;
  const enter = (at: number): Promise<unknown> => {
    if (at === lost.length) return (started ??= next());
    const entered = new Promise((resolve) => resolve(lost[at]!.restore(() => enter(at + 1))));
    entered.catch(ignore);
    return entered;
  };
  // The result must stand even if the user's function forgets to return it.
  return enter(0).then(
    () => started ?? Promise.reject(new Error('the run function of propagate did not call next()')),
  );
}
