import { type Command, Option } from 'commander';
import { describeRoute } from '../../messages/message.js';
import { type LimitStatus, readLimits } from '../../persistence/limits/limit-status.js';
import { type DialectName, migrationStatements } from '../../persistence/module/stores.js';
import { OutboxInspector } from '../../persistence/outbox/outbox-inspector.js';
import { readJobs } from '../../persistence/recurring/recurring-jobs.js';
import type { OutboxStatus, RecurringJobStatus } from '../../persistence/views.js';
import { Redactor } from '../../primitives/logging/redactor.js';
import { integer } from '../../primitives/option-parser.js';
import { NAME_KEYS } from '../status/status.js';
import { outboxSymptoms } from '../status/symptoms.js';
import { addRedactOption, type RedactFlags, redactOptions } from './access.js';
import {
  addDatabaseOptions,
  type DatabaseFlags,
  schemaOption,
  withDatabase,
  withTables,
} from './database-access.js';
import { CommandError, type Invocation, table } from './invocation.js';
import { parsedBy } from './option-values.js';
import { addOutboxRowCommands } from './outbox-row-commands.js';

export function addDbCommands(cli: Invocation, program: Command): void {
  const db = program.command('db').description("create and update the outbox's tables");

  db.command('sql')
    .description('print the SQL that creates or updates the tables; it is safe to run again')
    .addOption(schemaOption())
    .addOption(
      new Option('--dialect <name>', 'the kind of database; mysql is for MariaDB too')
        .choices(['postgres', 'mysql'])
        .default('postgres'),
    )
    .action(({ schema, dialect }: DatabaseFlags & { dialect: DialectName }) =>
      cli.print(migrationStatements(dialect, schema).flatMap((statement) => `${statement};`.split('\n'))),
    );

  addDatabaseOptions(db.command('migrate'))
    .description('create or update the tables')
    .action(async (flags: DatabaseFlags) => {
      const [found, needed] = await withDatabase(
        cli,
        flags,
        async ({ schema }) => [await schema.migrate(), schema.version] as const,
      );
      const result =
        found < needed ? `went from version ${found} to ${needed}` : `already has version ${found}`;
      await cli.print([`The schema "${flags.schema}" ${result}.`]);
    });
}

interface StatusFlags extends DatabaseFlags, RedactFlags {
  readonly limit: number;
  readonly json?: boolean;
}

/** Each owner has an entry, whose leader says whether it is attended. */
type OwnerStatus = Omit<OutboxStatus, 'unattended'>;

export async function readOwners(
  cli: Invocation,
  flags: DatabaseFlags,
  limit: number,
): Promise<OwnerStatus[]> {
  const statuses = await inspect(cli, flags, (inspector) => inspector.everyOwner(limit));
  return statuses.map((status) => ({ ...status, unattended: undefined }));
}

export function readSharedLimits(cli: Invocation, flags: DatabaseFlags): Promise<LimitStatus[]> {
  return withDatabase(cli, flags, (store) => readLimits(store.limits));
}

export function readRecurringJobs(cli: Invocation, flags: DatabaseFlags): Promise<RecurringJobStatus[]> {
  return withDatabase(cli, flags, (store) => readJobs(store.recurring, undefined));
}

export function recurringLines(jobs: readonly RecurringJobStatus[]): string[] {
  if (jobs.length === 0) return [];
  const rows = jobs.map(({ owner, name, cron, timeZone, lastRun, nextAt }) => [
    name,
    owner,
    `${cron} (${timeZone})`,
    lastRun ? `${lastRun.startedAt} ${lastRun.outcome}` : 'never',
    nextAt ?? 'no instance runs it',
  ]);
  return [...table([['RECURRING JOB', 'OWNER', 'SCHEDULE', 'LAST RUN', 'NEXT RUN'], ...rows]), ''];
}

function inspect<T>(
  cli: Invocation,
  flags: DatabaseFlags,
  work: (inspector: OutboxInspector) => Promise<T>,
): Promise<T> {
  return withTables(cli, flags, (store) => work(new OutboxInspector(store)));
}

export function addOutboxCommands(cli: Invocation, program: Command): void {
  const outbox = program.command('outbox').description('see and repair what waits in the outbox');

  addRedactOption(addDatabaseOptions(outbox.command('status')))
    .description("show each owner's backlog, its relay and its stuck messages")
    .option(
      '--limit <count>',
      'list at most this many messages of an owner',
      parsedBy(integer(0, 10_000)),
      20,
    )
    .option('--json', 'print JSON, which lists the scheduled messages too')
    .action(async (flags: StatusFlags) => {
      const redactor = new Redactor(await redactOptions(cli, flags));
      const statuses = redactor.texts(await readOwners(cli, flags, flags.limit), NAME_KEYS);
      const problems = statuses
        .flatMap(outboxSymptoms)
        .flatMap(({ severity, problem }) => ['', `${severity}: ${problem}`]);
      await (flags.json ? cli.printJson(statuses) : cli.print([...ownerLines(statuses), ...problems]));
    });

  addDatabaseOptions(outbox.command('adopt'))
    .description(
      "say that an owner without a relay uses another owner's broker, so that relays there send its messages",
    )
    .argument('<owner>', 'the owner whose messages wait')
    .requiredOption('--by <owner>', 'an owner that uses the broker and the virtual host to which they belong')
    .action((owner: string, { by, ...flags }: DatabaseFlags & { by: string }) =>
      inspect(cli, flags, async (inspector) => {
        if (!(await inspector.everyOwner(0)).some((status) => status.owner === owner))
          throw new CommandError(`the owner "${owner}" has no messages`);
        if (!(await inspector.allowAdoption(owner, by)))
          throw new CommandError(
            `the broker of "${by}" is not known; an instance of it must have run, and have been allowed to create a queue that the broker names`,
          );
        await cli.print([`The relays on the broker of "${by}" will send the messages of "${owner}".`]);
      }),
    );

  addOutboxRowCommands(cli, outbox);
}

export function ownerLines(statuses: readonly OwnerStatus[]): string[] {
  if (statuses.length === 0) return ['The outbox is empty, and no relay runs.'];
  const owners = statuses.map(({ owner, backlog, oldestAgeMs, stuck, scheduled, leader, adoptedBy }) => [
    owner,
    String(backlog),
    backlog > 0 ? `${(oldestAgeMs / 1000).toFixed(1)} s` : '-',
    String(stuck),
    String(scheduled),
    leader ?? (adoptedBy === null ? 'none' : `adopted by ${adoptedBy}`),
  ]);
  const stuck = statuses.flatMap(({ owner, stuckMessages }) =>
    stuckMessages.map((message) => [
      message.id,
      owner,
      describeRoute(message),
      message.key ?? '-',
      String(message.attempts),
      String(message.waiting),
      message.error,
    ]),
  );
  const lines = table([['OWNER', 'BACKLOG', 'OLDEST', 'STUCK', 'SCHEDULED', 'RELAY'], ...owners]);
  if (stuck.length === 0) return lines;
  return [...lines, '', ...table([['ID', 'OWNER', 'TO', 'KEY', 'ATTEMPTS', 'WAITING', 'ERROR'], ...stuck])];
}
