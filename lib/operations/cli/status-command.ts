import type { Command } from 'commander';
import type { LimitStatus } from '../../persistence/limits/limit-status.js';
import { errorText, hasCode } from '../../primitives/errors.js';
import { AppStatus } from '../status/app-status.js';
import { ManagementStatus } from '../status/management-status.js';
import type { Finding, Status } from '../status/status.js';
import { addQueueSourceOptions, queueSource, type QueueSourceFlags, withBroker } from './access.js';
import { schemaOption } from './database-access.js';
import {
  outboxProblems,
  readOwners,
  readRecurringJobs,
  readSharedLimits,
  recurringLines,
} from './database-commands.js';
import { CommandError, counted, EXIT, type Invocation, table } from './invocation.js';
import { wholeNumber } from './option-values.js';

interface Flags extends QueueSourceFlags {
  json?: boolean;
  limit?: number;
  strict?: boolean;
  databaseUrl?: string;
  schema: string;
}

const EXAMPLES = `
Examples:
  warren status --management-url https://rabbit.example.com:15671
  warren status --app dist/app.module.js`;

export function addStatusCommand(cli: Invocation, program: Command): void {
  const command = program
    .command('status')
    .description('show every work queue, worst first, and what needs a person')
    .option('--json', 'print the status as JSON')
    .option('--limit <count>', 'print only the worst so many queues', wholeNumber)
    .option('--strict', 'fail on warnings too')
    .option('--database-url <url>', 'check the outbox and the recurring jobs in this database too')
    .addOption(schemaOption());
  addQueueSourceOptions(command).addHelpText('after', EXAMPLES).action(status.bind(undefined, cli));
}

async function status(cli: Invocation, flags: Flags): Promise<void> {
  const result = await readStatus(cli, flags);
  const outbox = flags.databaseUrl === undefined ? undefined : await readOwners(cli, flags, 0);
  const notes = [...result.notes];
  // An account whose grants are older than these tables must still get the rest.
  const note = (error: unknown): undefined => void notes.push(`${errorText(error)}.`);
  const limits = outbox && (await readSharedLimits(cli, flags).catch(note));
  const recurring = outbox && (await readRecurringJobs(cli, flags).catch(note));
  const problems = outboxProblems(outbox ?? []);
  const needsAttention = result.needsAttention || problems.length > 0;
  await (flags.json
    ? cli.printJson({
        ...result,
        notes,
        needsAttention,
        queues: result.queues.slice(0, flags.limit),
        outbox,
        limits,
        recurring,
      })
    : cli.print([
        ...limitLines(limits ?? []),
        ...recurringLines(recurring ?? []),
        ...statusLines({ ...result, notes }, flags.limit, problems),
      ]));
  const failing = result.queues.filter(({ severity }) =>
    flags.strict ? severity !== 'ok' : severity === 'critical',
  );
  if (failing.length > 0)
    throw new CommandError(
      `${counted(failing.length, 'queue')} ${failing.length === 1 ? 'needs' : 'need'} a person`,
      EXIT.attention,
    );
  if (problems.length > 0) throw new CommandError('the outbox needs a person', EXIT.attention);
  if (flags.strict && limits?.some(({ conflict }) => conflict))
    throw new CommandError('the definitions of a shared limit differ', EXIT.attention);
  if (result.queues.length > 0 && result.queues.every(({ ready }) => ready === null))
    throw new CommandError('no queue could be counted, so their state is unknown');
}

async function readStatus(cli: Invocation, flags: Flags): Promise<Status> {
  const { api, queues } = await queueSource(cli, flags);
  const overAmqp = (): Promise<Status> =>
    withBroker(cli, flags, (host) => new AppStatus(host, queues).read());
  if (!api) return overAmqp();
  try {
    return await new ManagementStatus(api, queues).read();
  } catch (error) {
    if (!hasCode(error, 'ACCESS_REFUSED', 'UNREACHABLE')) throw error;
    if (!queues || !flags.url)
      throw new CommandError(
        `${errorText(error)}. Without the API, --app and --url give the counts of one app`,
      );
    const counts = await overAmqp();
    return { ...counts, notes: [`${errorText(error)}. So no policy was checked.`, ...counts.notes] };
  }
}

function limitLines(limits: readonly LimitStatus[]): string[] {
  if (limits.length === 0) return [];
  const rows = limits.map(({ name, definitions, instances, waitingInstances }) => [
    name,
    definitions.join('; '),
    String(instances),
    String(waitingInstances),
  ]);
  const warnings = limits.flatMap(({ conflict }) => (conflict ? `warning: ${conflict}` : []));
  return [...table([['LIMIT', 'ALLOWS', 'INSTANCES', 'HELD BACK'], ...rows]), ...warnings, ''];
}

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
    .map(({ severity, name, consumers, standby, paused, ready, deferred, unacked, waiting, parked }) => [
      severity,
      name,
      cell(consumers) + (standby ? ` +${standby} standby` : '') + (paused ? ' paused' : ''),
      cell(ready) + (deferred ? ` (${deferred} deferred)` : ''),
      ...[unacked, waiting, parked].map(cell),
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
