import type { ContenderName } from './contender.js';
import type { Result } from './figures.js';
import { legsOf, needsFreshProcess } from './legs.js';
import type { Referee } from './referee.js';
import type { Sample } from './subject.js';
import { groupsOf, type Workload } from './workloads.js';

export interface Outcome {
  readonly results: Result[];
  /** One line for each group of workloads that failed. The others still count. */
  readonly failures: string[];
}

export async function runRounds(
  referee: Referee,
  workloads: readonly Workload[],
  rounds: number,
): Promise<Outcome> {
  const outcome: Outcome = { results: [], failures: [] };
  for (const group of groupsOf(workloads)) {
    const name = group.map(({ id }) => id).join(', ');
    const started = performance.now();
    try {
      outcome.results.push(...(await runGroup(referee, group, rounds)));
    } catch (error) {
      outcome.failures.push(`${name} failed: ${(error as Error).message}`);
      console.error(outcome.failures.at(-1));
    }
    console.error(`${name} took ${((performance.now() - started) / 1000).toFixed(1)} s`);
  }
  return outcome;
}

async function runGroup(referee: Referee, group: readonly Workload[], rounds: number): Promise<Result[]> {
  const processes = group.some(needsFreshProcess) ? rounds : 1;
  const results = group.map((workload) => ({
    workload,
    samples: new Map<ContenderName, Sample[]>(workload.contenders.map((name) => [name, []])),
  }));
  const entries = results.flatMap(({ workload, samples }) => {
    const legs = legsOf(workload, rounds / processes);
    return [...samples].map(([contender, taken]) => ({ contender, workload, legs, taken }));
  });
  for (let at = 0; at < processes; at++) {
    const samples = await referee.run(entries);
    entries.forEach(({ taken }, index) => taken.push(...(samples[index] ?? [])));
  }
  return results;
}
