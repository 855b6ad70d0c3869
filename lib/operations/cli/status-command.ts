import type { Command } from 'commander';
import { AppStatus } from '../status/app-status.js';
import { ManagementStatus } from '../status/management-status.js';
import type { Status } from '../status/status.js';
import { errorText } from '../../primitives/logging/text.js';
import { hasCode } from '../../primitives/errors.js';
import { withBroker } from './broker-access.js';
import { schemaOption } from './database-access.js';
import { CommandError, EXIT } from './exit.js';
import { wholeNumber } from './option-values.js';
import { outboxProblems, readOwners } from './outbox-commands.js';
import { addQueueSourceOptions, queueSource, type QueueSourceFlags } from './queue-source.js';
import { statusLines } from './status-views.js';
import { counted, print, printJson } from './terminal.js';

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

export function addStatusCommand(program: Command): void {
  const command = program
    .command('status')
    .description('show every work queue, worst first, and what needs a person')
    .option('--json', 'print the status as JSON')
    .option('--limit <count>', 'print only the worst so many queues', wholeNumber)
    .option('--strict', 'fail on warnings too')
    .option('--database-url <url>', 'check the outbox in this database too')
    .addOption(schemaOption());
  addQueueSourceOptions(command).addHelpText('after', EXAMPLES).action(status);
}

async function status(flags: Flags): Promise<void> {
  const result = await readStatus(flags);
  const outbox = flags.databaseUrl === undefined ? undefined : await readOwners(flags, 0);
  const problems = outboxProblems(outbox ?? []);
  const needsAttention = result.needsAttention || problems.length > 0;
  await (flags.json
    ? printJson({ ...result, needsAttention, queues: result.queues.slice(0, flags.limit), outbox })
    : print(statusLines(result, flags.limit, problems)));
  const failing = result.queues.filter(({ severity }) =>
    flags.strict ? severity !== 'ok' : severity === 'critical',
  );
  if (failing.length > 0)
    throw new CommandError(
      `${counted(failing.length, 'queue')} ${failing.length === 1 ? 'needs' : 'need'} a person`,
      EXIT.attention,
    );
  if (problems.length > 0) throw new CommandError('the outbox needs a person', EXIT.attention);
  if (result.queues.length > 0 && result.queues.every(({ ready }) => ready === null))
    throw new CommandError('no queue could be counted, so their state is unknown');
}

async function readStatus(flags: Flags): Promise<Status> {
  const { api, queues } = await queueSource(flags);
  const overAmqp = (): Promise<Status> => withBroker(flags, (host) => new AppStatus(host, queues).read());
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
