import type { DiscoveredHandler } from '../../lib/runtime/handler-plan.js';
import type { Instance } from './instance.js';
import type { Random } from './time/random.js';
import type { World } from './world.js';

/** How a feature joins the simulation. Add it to the list in features.ts. */
export interface Feature {
  /** For `--only`. */
  readonly name: string;
  /** How often a seed picks this feature, against the weights of the others. A seed runs one or two. */
  readonly weight: number;
  /** A connection has one outbox, so a seed runs only one feature that sets it up. */
  readonly hasOutbox?: boolean;
  /** Is called once for each run. All choices must come from `random`, and all state must be in the result. */
  create(world: World, random: Random): Workload;
}

/** One feature's part in one run, in the order in which the members are used. */
export interface Workload {
  /** Is called for each new process before it boots. It may extend `instance.runtime`, and gives the handlers. */
  setUp?(instance: Instance): readonly DiscoveredHandler[];
  /** Schedules the load, usually with `world.spread`. Is called once, when the first instances run. */
  load?(): void;
  /** The seed draws from these, and from those of the network, the broker and the instances. */
  readonly faults?: readonly Fault[];
  /** Is called just before an instance shuts down during the faults, as an app's own shutdown hook is. */
  stopping?(instance: Instance): void;
  /** What has still to happen, or `undefined`. Once the faults have stopped, this must become `undefined`. */
  unfinished?(): Unfinished | undefined;
  /** Checks the invariants of the end, with `world.fail`. All has drained, and the instances still run. */
  check?(): void;
  /** Frees what would outlive the run, such as an `AsyncLocalStorage`. Is called after a failure too. */
  dispose?(): void;
}

export interface Unfinished {
  readonly what: string;
  /** The words by which the trace's lines about it are found. */
  readonly subjects?: readonly string[];
}

export interface Fault {
  readonly name: string;
  /** Gives `undefined` if there is nothing to strike now. */
  strike(random: Random): Strike | undefined;
}

export interface Strike {
  /** For the trace. */
  readonly what: string;
  /** Is called after `forMs`, or when the faults stop if that is sooner. */
  readonly heal?: () => void;
  /** Default: between 10 ms and a minute. */
  readonly forMs?: number;
}
