import type { AppProcess } from '../rig/app-process.js';
import { type Report, type Table, violation } from '../rig/scenario.js';
import type { Findings } from './findings.js';

export interface Timing {
  readonly kind: string;
  readonly consumingMs: number;
  readonly everythingMs: number;
}

export interface Result {
  readonly findings: Findings;
  /** Crashes, processes that did not end, and parts that did not recover. */
  readonly problems: readonly string[];
  readonly workerDeaths: number;
  readonly connectionsLost: number;
  readonly exported: number;
  readonly replayed: number;
  readonly timings: readonly Timing[];
  readonly memory: readonly Pick<AppProcess<never>, 'name' | 'peakRss' | 'retained'>[];
  readonly messagesPerRound: number;
  readonly seconds: number;
}

const MIB = 2 ** 20;
/** Over 900,000 messages, this is less than 5 bytes for each. */
const MAX_GROWTH_BYTES = 4 * MIB;

/** The findings that fail a run, with their names in a report. */
const FAILURES = {
  lost: 'lost',
  phantom: 'phantom',
  hung: 'hung',
  leftInQueue: 'left in a queue',
  wronglyGivenUp: 'given up though healthy',
  misrouted: 'run by the wrong handler',
  repeated: 'repeated without bound',
  outOfOrder: 'out of order',
  silentStalls: 'stalled with health up',
  outlived: 'served after the caller left',
  notExported: 'missing from an export',
} satisfies Partial<Record<keyof Findings, string>>;

/** Recovery times depend on the machine, so they are shown and never fail a run. */
export function report(result: Result): Report {
  const { findings, timings, memory } = result;
  const growths = memory.flatMap(({ name, retained }) => {
    const growth = (retained.at(-1)?.bytes ?? 0) - (retained[0]?.bytes ?? 0);
    return growth > MAX_GROWTH_BYTES ? [`${name} grew by ${mib(growth)} MiB`] : [];
  });
  const failures = (Object.keys(FAILURES) as (keyof typeof FAILURES)[]).flatMap((key) =>
    violation(FAILURES[key], findings[key]),
  );
  return {
    summary: {
      Faults: timings.length,
      Seconds: result.seconds,
      Confirmed: findings.confirmed,
      'Calls answered': findings.answered,
      Duplicated: findings.duplicated.length,
      Lost: findings.lost.length,
    },
    tables: [counts(result), recoveries(timings), memoryUse(result)],
    violations: [...failures, ...result.problems, ...growths],
  };
}

function counts(result: Result): Table {
  const { findings: all } = result;
  return [
    ['Figure', 'Count'],
    ['Seconds', result.seconds],
    ['Faults', result.timings.length],
    ['Connections lost', result.connectionsLost],
    ['Deaths of a worker', result.workerDeaths],
    ['Published', all.published],
    ['Failed with `maybeDelivered: false`', all.refused],
    ['Failed with `maybeDelivered: true`', all.unknown],
    ['Confirmed', all.confirmed],
    ['Confirmed and handled', all.handled],
    ['Confirmed and parked', all.parked],
    ['Confirmed and dead-lettered', all.deadLettered],
    ['Healthy, and parked as `crash-loop`', all.mistakenForKillers.length],
    ['Exported from a poison queue', result.exported],
    ['Replayed from a poison queue', result.replayed],
    ['Calls and streams', all.calls],
    ['Calls and streams answered', all.answered],
    ...Object.entries(all.failures).sort(([a], [b]) => a.localeCompare(b)),
    ['Latest end after a deadline, ms', all.worstOverrunMs],
    ['Duplicated', all.duplicated.length],
    ['Most times that one message was handled or parked', all.mostEndings],
  ];
}

function recoveries(timings: readonly Timing[]): Table {
  const rows = [...new Set(timings.map(({ kind }) => kind))].sort().map((kind) => {
    const alike = timings.filter((timing) => timing.kind === kind);
    const consuming = alike.map(({ consumingMs }) => consumingMs).sort((a, b) => a - b);
    const everything = Math.max(...alike.map(({ everythingMs }) => everythingMs));
    return [`\`${kind}\``, alike.length, consuming[alike.length >> 1]!, consuming.at(-1)!, everything];
  });
  return [['Fault', 'Times', 'Consuming, median ms', 'Consuming, worst ms', 'Everything, worst ms'], ...rows];
}

function memoryUse({ memory: apps, messagesPerRound }: Result): Table {
  const rounds = (apps[0]?.retained ?? []).map((_, round) => [
    `Retained after ${((round + 1) * messagesPerRound).toLocaleString('en')} messages`,
    ...apps.map(({ retained }) => (retained[round] ? mib(retained[round].bytes) : '')),
  ]);
  return [
    ['Memory, MiB', ...apps.map(({ name }) => name)],
    ['Peak resident', ...apps.map(({ peakRss }) => mib(peakRss))],
    ...rounds,
  ];
}

function mib(bytes: number): string {
  return (bytes / MIB).toFixed(1);
}
