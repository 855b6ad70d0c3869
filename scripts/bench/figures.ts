import type { ContenderName } from './contender.js';
import type { Sample } from './subject.js';
import type { Workload } from './workloads.js';

export interface Result {
  readonly workload: Workload;
  readonly samples: ReadonlyMap<ContenderName, readonly Sample[]>;
}

/** A median, and half the range of the rounds as a share of it. One round has no range. */
export interface Figure {
  readonly median: number;
  readonly spread: number | undefined;
}

export interface Figures {
  readonly rate: Figure;
  readonly cpuMicros: Figure;
  readonly brokerCpuMicros: Figure | undefined;
  readonly totalMs: Figure;
  readonly p50Ms: Figure | undefined;
  readonly p99Ms: Figure | undefined;
  readonly peakMib: Figure;
}

export function figureOf(values: readonly number[]): Figure {
  const sorted = values.toSorted((a, b) => a - b);
  const at = (index: number): number => sorted.at(index) ?? NaN;
  const middle = (sorted.length - 1) / 2;
  const median = (at(Math.floor(middle)) + at(Math.ceil(middle))) / 2;
  return { median, spread: sorted.length > 1 ? (at(-1) - at(0)) / 2 / median : undefined };
}

export function figuresOf({ workload, samples }: Result, contender: ContenderName): Figures {
  const rounds = samples.get(contender) ?? [];
  const over = (read: (sample: Sample) => number): Figure => figureOf(rounds.map(read));
  const isTimed = rounds.every(({ p50Ms }) => p50Ms !== undefined);
  return {
    rate: over(({ seconds }) => workload.count / seconds),
    cpuMicros: over(({ cpuSeconds }) => (cpuSeconds * 1e6) / workload.count),
    brokerCpuMicros: rounds.every(({ brokerCpuSeconds }) => brokerCpuSeconds)
      ? over(({ brokerCpuSeconds = NaN }) => (brokerCpuSeconds * 1e6) / workload.count)
      : undefined,
    totalMs: over(({ seconds }) => seconds * 1000),
    p50Ms: isTimed ? over(({ p50Ms = NaN }) => p50Ms) : undefined,
    p99Ms: isTimed ? over(({ p99Ms = NaN }) => p99Ms) : undefined,
    peakMib: over(({ peakMib }) => peakMib),
  };
}

export interface Ratios {
  readonly rate: Figure;
  readonly cpu: Figure;
}

/** One entry against another, round by round, since the two shared the machine's good and bad spells. */
export function pairedRatios(
  ours: Result,
  contender: ContenderName,
  theirs: Result,
  peer: ContenderName,
): Ratios {
  const others = theirs.samples.get(peer) ?? [];
  const each = (measure: 'seconds' | 'cpuSeconds'): number[] =>
    (ours.samples.get(contender) ?? []).map(
      (sample, round) =>
        sample[measure] / ours.workload.count / ((others[round]?.[measure] ?? NaN) / theirs.workload.count),
    );
  return { rate: figureOf(each('seconds').map((time) => 1 / time)), cpu: figureOf(each('cpuSeconds')) };
}

/** Against the best of `peers`: for each measure, the one that gives the least flattering ratio. */
export function ratios(result: Result, peers: readonly ContenderName[]): Ratios | undefined {
  if (!result.samples.has('warren')) return undefined;
  const all = peers
    .filter((peer) => result.samples.has(peer))
    .map((peer) => pairedRatios(result, 'warren', result, peer));
  const [rate] = all.map((ratio) => ratio.rate).sort((a, b) => a.median - b.median);
  const [cpu] = all.map((ratio) => ratio.cpu).sort((a, b) => b.median - a.median);
  return rate && cpu && { rate, cpu };
}
