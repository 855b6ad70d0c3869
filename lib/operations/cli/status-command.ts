import type { Command } from 'commander';
import { errorText, hasCode } from '../../primitives/errors.js';
import { AlarmProbe } from '../status/alarm-probe.js';
import { AppStatus } from '../status/app-status.js';
import type { Outage } from '../status/instance-report.js';
import { ManagementStatus } from '../status/management-status.js';
import { problemsOf } from '../status/problems.js';
import type { Status } from '../status/status.js';
import { addQueueSourceOptions, queueSource, type QueueSourceFlags, withBroker } from './access.js';
import { schemaOption } from './database-access.js';
import {
  ownerLines,
  readOwners,
  readRecurringJobs,
  readSharedLimits,
  recurringLines,
} from './database-commands.js';
import { CommandError, counted, EXIT, type Invocation, UsageError } from './invocation.js';
import { wholeNumber } from './option-values.js';
import { limitLines, statusLines } from './status-views.js';

interface Flags extends QueueSourceFlags {
  json?: boolean;
  limit?: number;
  strict?: boolean;
  databaseUrl?: string;
  schema: string;
}

const MOVEMENT_UNKNOWN =
  'One reading over AMQP cannot tell whether a backlog moves. The management API and the dashboard can.';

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
  const outages: Outage[] = [];
  // While the database is away, the queues matter all the more.
  const noteOutage = (error: unknown): undefined => {
    if (error instanceof UsageError) throw error;
    outages.push({ kind: 'database', reason: errorText(error) });
  };
  const outbox =
    flags.databaseUrl === undefined ? undefined : await readOwners(cli, flags, 0).catch(noteOutage);
  const notes = [...result.notes];
  // An account whose grants are older than these tables must still get the rest.
  const note = (error: unknown): undefined => void notes.push(`${errorText(error)}.`);
  const limits = outbox && (await readSharedLimits(cli, flags).catch(note));
  const recurring = outbox && (await readRecurringJobs(cli, flags).catch(note));
  const problems = problemsOf({
    ...result,
    instances: [{ outages, consumers: [] }],
    outbox,
    limits,
    now: Date.parse(result.takenAt),
  });
  const needsAttention = problems.some(({ severity }) => severity === 'critical');
  await (flags.json
    ? cli.printJson({
        ...result,
        notes,
        needsAttention,
        problems,
        queues: result.queues.slice(0, flags.limit),
        outbox,
        limits,
        recurring,
      })
    : cli.print([
        ...(outbox ? [...ownerLines(outbox), ''] : []),
        ...limitLines(limits ?? []),
        ...recurringLines(recurring ?? []),
        ...statusLines({ ...result, notes }, problems, flags.limit),
      ]));
  const failing = problems.filter(({ severity }) => flags.strict || severity === 'critical').length;
  if (failing > 0)
    throw new CommandError(
      `${counted(failing, 'problem')} ${failing === 1 ? 'needs' : 'need'} a person`,
      EXIT.attention,
    );
  if (result.queues.length > 0 && result.queues.every(({ ready, isStream }) => ready === null && !isStream))
    throw new CommandError('no queue could be counted, so their state is unknown');
}

async function readStatus(cli: Invocation, flags: Flags): Promise<Status> {
  const { api, queues } = await queueSource(cli, flags);
  const overAmqp = async (): Promise<Status> => {
    const counts = await withBroker(cli, flags, (host) =>
      new AppStatus(host, queues, new AlarmProbe(host)).read(),
    );
    const hasBacklog = counts.queues.some(({ ready }) => ready);
    return hasBacklog ? { ...counts, notes: [MOVEMENT_UNKNOWN, ...counts.notes] } : counts;
  };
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
