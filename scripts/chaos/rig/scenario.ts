import type { Engine } from '../../database/index.js';
import type { FaultCounts } from './random.js';
import type { Rig } from './rig.js';

export type Table = readonly (readonly (string | number)[])[];

export interface Report {
  /** The run's row in the table of docs/chaos.md, by column. */
  readonly summary: Readonly<Record<string, string | number>>;
  /** Each table's first row is its heading. */
  readonly tables: readonly Table[];
  /** Why the run failed; empty when it passed. */
  readonly violations: readonly string[];
}

/** Apps, the faults that they meet, and the checker that judges them. */
export interface Scenario {
  readonly name: string;
  readonly scripts: readonly URL[];
  readonly faultKinds: readonly string[];
  run(rig: Rig, profile: Profile): Promise<Report>;
}

export interface Profile<Kind extends string = string> {
  readonly scenario: Scenario;
  readonly nodes: number;
  /** The outbox scenario's database. PostgreSQL by default. */
  readonly engine?: Engine;
  /** Each round injects the faults, sends the rest of its messages, lets the queues empty and weighs the apps. */
  readonly rounds: number;
  /** The least number of confirmed or committed messages in a round. */
  readonly messages: number;
  /** The least number of sagas that are started. */
  readonly checkouts?: number;
  readonly faults: FaultCounts<Kind>;
  /** The steady flow of messages while faults are injected. */
  readonly perSecond: number;
  readonly prefetch: number;
  /** The workers make a mistake, so the run must fail. */
  readonly isUnsafe?: boolean;
}

/** A line for a report's violations, or none when no message is concerned. */
export function violation(what: string, numbers: readonly (number | string)[]): string[] {
  return numbers.length === 0 ? [] : [`${numbers.length} ${what}, such as ${numbers.slice(0, 5).join(', ')}`];
}
