import type { Workload } from './workloads.js';

/** The messages with the ids from `from` up to `to`: a warm-up or a round. A queue is filled for one leg at a time. */
export interface Leg {
  readonly from: number;
  readonly to: number;
  /** How many messages are done at the end of each turn. */
  readonly ends: readonly number[];
}

const MAX_TURNS = 10;
/** A turn opens with a burst, or with what the broker sent during the wait. That must be a small part of it. */
const MIN_WINDOWS_PER_TURN = 10;

/** A client without a prefetch would be sent its queue while it waits, so it connects, warms up and runs in one turn. */
export function runsInOneTurn({ features }: Workload): boolean {
  return features.includes('defaults');
}

/** Other workloads run all their rounds in one process, so that the time goes into measuring and not into warming up. */
export function needsFreshProcess(workload: Workload): boolean {
  return workload.warmUp === 0 || runsInOneTurn(workload);
}

/** What one process does. */
export function legsOf(workload: Workload, rounds: number): Leg[] {
  const { warmUp, count } = workload;
  if (runsInOneTurn(workload)) return [{ from: 0, to: warmUp + count, ends: [warmUp, warmUp + count] }];
  const measured = Array.from({ length: rounds }, (_, at) => legOf(workload, warmUp + at * count, count));
  return warmUp === 0 ? measured : [legOf(workload, 0, warmUp), ...measured];
}

function legOf({ inFlight }: Workload, from: number, size: number): Leg {
  const fitting = Math.floor(size / inFlight / MIN_WINDOWS_PER_TURN);
  const turns = Math.min(Math.max(fitting, 1), MAX_TURNS);
  const ends = Array.from({ length: turns }, (_, at) => from + Math.ceil((size * (at + 1)) / turns));
  return { from, to: from + size, ends };
}
