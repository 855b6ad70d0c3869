import type { ContenderName } from './contender.js';
import type { Result } from './figures.js';
import type { Referee } from './referee.js';
import type { Sample } from './subject.js';
import { groupsOf, type Workload } from './workloads.js';

export interface Plan {
  readonly workloads: readonly Workload[];
  readonly rounds: number;
  /** By `performance.now()`. After the first round, a workload is left out when it would end later than this. */
  readonly deadline: number;
}

export interface Outcome {
  readonly results: Result[];
  /** One line for each round that failed. The other rounds and workloads still count. */
  readonly failures: string[];
}

/** Runs every workload once before any runs again, so that all have figures however slow the machine is. */
export async function runRounds(referee: Referee, { workloads, rounds, deadline }: Plan): Promise<Outcome> {
  const results = new Map(workloads.map((workload) => [workload, new Map<ContenderName, Sample[]>()]));
  const groups = groupsOf(workloads).map((members) => ({ members, lastMs: 0 }));
  const failures: string[] = [];
  for (let round = 1; round <= rounds; round++) {
    for (const group of groups) {
      const started = performance.now();
      if (round > 1 && started + group.lastMs > deadline) continue;
      const name = `${group.members.map(({ id }) => id).join(', ')}: round ${round} of ${rounds}`;
      const entries = group.members.flatMap((workload) =>
        workload.contenders.map((contender) => ({ contender, workload })),
      );
      try {
        const samples = await referee.round(entries);
        for (const [at, { contender, workload }] of entries.entries()) {
          const all = results.get(workload);
          all?.set(contender, [...(all.get(contender) ?? []), samples[at] as Sample]);
        }
      } catch (error) {
        failures.push(`${name} failed: ${(error as Error).message}`);
        console.error(failures.at(-1));
      }
      group.lastMs = performance.now() - started;
      console.error(`${name} took ${(group.lastMs / 1000).toFixed(1)} s`);
    }
  }
  const measured = [...results].filter(([, samples]) => samples.size > 0);
  return { results: measured.map(([workload, samples]) => ({ workload, samples })), failures };
}
