import type { LimitStatus } from '../../persistence/limits/limit-status.js';
import { lasted, trendText } from '../status/movement.js';
import { type Problem, standstills } from '../status/problems.js';
import type { Status } from '../status/status.js';
import { counted, table } from './invocation.js';

export function limitLines(limits: readonly LimitStatus[]): string[] {
  if (limits.length === 0) return [];
  const rows = limits.map(({ name, definitions, instances, waitingInstances }) => [
    name,
    definitions.join('; '),
    String(instances),
    String(waitingInstances),
  ]);
  return [...table([['LIMIT', 'ALLOWS', 'INSTANCES', 'HELD BACK'], ...rows]), ''];
}

/** Of one problem's details, and of the problems of one kind. `--json` has them all. */
const MAX_ALIKE_SHOWN = 5;

const cell = (count: number | null): string => (count === null ? '-' : String(count));

/** The problems come last, where they stay on the screen after a long table. */
export function statusLines(
  { queues, notes, takenAt }: Status,
  problems: readonly Problem[],
  limit: number = Infinity,
): string[] {
  const now = Date.parse(takenAt);
  if (queues.length === 0)
    return ['There is no work queue. Check the vhost.', ...problemLines(problems, now), ...notes];
  const stuck = standstills(problems);
  const rows = queues.slice(0, limit).map((queue) => {
    const { severity, name, consumers, standby, paused, ready, deferred, unacked, waiting, parked } = queue;
    return [
      severity,
      name,
      cell(consumers) + (standby ? ` +${standby} standby` : '') + (paused ? ' paused' : ''),
      cell(ready) + (deferred ? ` (${deferred} deferred)` : ''),
      ...[unacked, waiting, parked].map(cell),
      trendText(queue, stuck.get(name), now),
    ];
  });
  const omitted = queues.length - rows.length;
  return [
    ...table([['STATE', 'QUEUE', 'CONSUMERS', 'READY', 'UNACKED', 'WAITING', 'PARKED', 'TREND'], ...rows]),
    ...(omitted > 0 ? [`and ${counted(omitted, 'more queue')}`] : []),
    '',
    ...(problems.length === 0 ? ['Nothing needs a person.', ''] : problemLines(problems, now)),
    ...notes,
  ];
}

const more = (count: number): string[] =>
  count > MAX_ALIKE_SHOWN ? [`  ${count - MAX_ALIKE_SHOWN} more like this; --json lists them.`] : [];

function problemLines(problems: readonly Problem[], now: number): string[] {
  const kinds = new Map<string, Problem[]>();
  for (const problem of problems) {
    const key = `${problem.severity} ${problem.kind}`;
    if (!kinds.get(key)?.push(problem)) kinds.set(key, [problem]);
  }
  const linesOf = ({ severity, problem, since, details, remedy }: Problem): string[] => [
    `${severity}: ${problem}${since ? ` This has lasted at least ${lasted(since, now)}.` : ''}`,
    ...details.slice(0, MAX_ALIKE_SHOWN).map((detail) => `  - ${detail}`),
    ...more(details.length),
    ...(remedy ? [`  ${remedy}`] : []),
  ];
  return [...kinds.values()].flatMap((alike) => [
    ...alike.slice(0, MAX_ALIKE_SHOWN).flatMap(linesOf),
    ...more(alike.length),
    '',
  ]);
}
