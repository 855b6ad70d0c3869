import type { Watcher } from '../data/api.js';

/** How fast a replay may go. */
export type Pace = Readonly<{ ratePerSecond?: number; maxDepth?: number }>;

/** The outcome of an action that has done less than was asked, as when another operator came first. */
export interface Shortfall {
  readonly text: string;
  readonly tone: 'warning';
}

/** Something that the operator confirms before it runs. */
export interface Action {
  /** A question that states the count, as in "Replay 240 messages?". */
  readonly question: string;
  /** What it acts on, such as a queue and an error. */
  readonly facts: readonly (readonly [label: string, value: string | undefined])[];
  readonly consequence: string;
  readonly button: string;
  /** A `destructive` action cannot be undone, and a `read` changes nothing. */
  readonly kind: 'read' | 'write' | 'destructive';
  readonly isStoppable?: boolean;
  readonly takesPace?: boolean;
  /** Asks for a reason, under this label. */
  readonly reasonLabel?: string;
  /** The action is done whole or not at all. */
  readonly isAtomic?: boolean;
  /** Where to go once it has succeeded, if the present view will have nothing left to show. */
  readonly thenGoTo?: string;
  /** What to add when the reply is lost, and when a fault has ended the work early. */
  readonly ifUnanswered?: string;
  readonly ifUnfinished?: string;
  /** Resolves with a sentence that says what was done. */
  run(watcher: Watcher, answers: Pace & { readonly reason?: string }): Promise<string | Shortfall>;
}
