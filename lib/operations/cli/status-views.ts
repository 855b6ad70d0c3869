import type { Finding, Status } from '../status/status.js';
import { counted, table } from './terminal.js';

/** Of one kind and one policy. `--json` has them all. */
const MAX_ALIKE_SHOWN = 5;

const cell = (count: number | null): string => (count === null ? '-' : String(count));

/** The findings come last, where they stay on the screen after a long table. */
export function statusLines(
  { queues, findings, notes }: Status,
  limit: number = Infinity,
  otherProblems: readonly string[] = [],
): string[] {
  const others = otherProblems.flatMap((problem) => [`critical: ${problem}`, '']);
  if (queues.length === 0) return ['There is no work queue. Check the vhost.', ...others, ...notes];
  const rows = queues
    .slice(0, limit)
    .map(({ severity, name, consumers, standby, ready, unacked, waiting, parked }) => [
      severity,
      name,
      cell(consumers) + (standby ? ` +${standby} standby` : ''),
      ...[ready, unacked, waiting, parked].map(cell),
    ]);
  const omitted = queues.length - rows.length;
  return [
    ...table([['STATE', 'QUEUE', 'CONSUMERS', 'READY', 'UNACKED', 'WAITING', 'PARKED'], ...rows]),
    ...(omitted > 0 ? [`and ${counted(omitted, 'more queue')}`] : []),
    '',
    ...(findings.length + others.length === 0 ? ['Nothing needs a person.', ''] : findingLines(findings)),
    ...others,
    ...notes,
  ];
}

/** One policy can match thousands of queues, so findings that are alike are cut short, and share their remedy. */
function findingLines(findings: readonly Finding[]): string[] {
  const groups = new Map<string, Finding[]>();
  for (const finding of findings) {
    const key = JSON.stringify([finding.severity, finding.kind, finding.policy]);
    if (!groups.get(key)?.push(finding)) groups.set(key, [finding]);
  }
  return [...groups.values()].flatMap((alike) => {
    const shown = alike.slice(0, MAX_ALIKE_SHOWN);
    const lines = shown.flatMap(({ severity, problem, remedy }, index) => [
      `${severity}: ${problem}`,
      ...(shown[index + 1]?.remedy === remedy ? [] : [`  ${remedy}`]),
    ]);
    const more = alike.length - shown.length;
    return [...lines, ...(more > 0 ? [`  ${more} more like this; --json lists them.`] : []), ''];
  });
}
