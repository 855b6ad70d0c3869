import type { FixedFault } from '../fixed-faults.js';
import type { Run } from '../simulate.js';

/** What the command asks of a worker. */
export interface Order {
  readonly seeds: readonly number[];
  /** The names of the features to choose from. Empty means all. */
  readonly only: readonly string[];
  readonly wantsTrace: boolean;
  /** The fault that is put back into the library. The first failure then ends the order. */
  readonly fault?: FixedFault;
}

export interface Result extends Omit<Run, 'trace'> {
  readonly seed: number;
  readonly digest: string;
  /** The whole trace if it was asked for, and otherwise the excerpt of a failure. */
  readonly lines: readonly string[];
  readonly cpuMs: number;
}
