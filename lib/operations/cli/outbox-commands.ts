import type { Command } from 'commander';
import { Redactor } from '../../primitives/logging/redactor.js';
import { describeRoute } from '../../messages/message.js';
import { integer } from '../../messages/options/option-parser.js';
import { OutboxInspector, rowId } from '../../persistence/outbox/outbox-inspector.js';
import { requireMigrated } from '../../persistence/postgres/schema-version.js';
import type { OutboxStatus } from '../../runtime/outbox-status.js';
import { addDatabaseOptions, type DatabaseFlags, withDatabase } from './database-access.js';
import { CommandError } from './exit.js';
import { parsedBy, repeated } from './option-values.js';
import { addRedactOption, type RedactFlags, redactOptions } from './redact-option.js';
import { counted, print, printJson, table } from './terminal.js';

interface StatusFlags extends DatabaseFlags, RedactFlags {
  readonly limit: number;
  readonly json?: boolean;
}

const ACTIONS = [
  { name: 'retry', does: 'try stuck messages again now', done: 'will be tried again now', of: 'stuck' },
  {
    name: 'discard',
    does: 'delete stuck or scheduled messages for good',
    done: 'was deleted',
    of: 'stuck or scheduled',
  },
] as const;

/** Each owner has an entry, whose leader says whether it is attended. */
export type OwnerStatus = Omit<OutboxStatus, 'unattended'>;

export async function readOwners(flags: DatabaseFlags, limit: number): Promise<OwnerStatus[]> {
  const statuses = await inspect(flags, (inspector) => inspector.everyOwner(limit));
  return statuses.map((status) => ({ ...status, unattended: undefined }));
}

/** What needs a person, as sentences. */
export function outboxProblems(statuses: readonly OwnerStatus[]): string[] {
  return statuses.flatMap(({ owner, stuck, problem }) => [
    ...(problem === null ? [] : [problem]),
    ...(stuck > 0
      ? [`The broker refuses ${counted(stuck, 'message')} of the outbox's owner "${owner}".`]
      : []),
  ]);
}

function inspect<T>(flags: DatabaseFlags, work: (inspector: OutboxInspector) => Promise<T>): Promise<T> {
  return withDatabase(flags, async (sql) => {
    await requireMigrated(sql);
    return work(new OutboxInspector(sql));
  });
}

export function addOutboxCommands(program: Command): void {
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
      const redactor = new Redactor(await redactOptions(flags));
      const statuses = redactor.texts(await readOwners(flags, flags.limit));
      const problems = outboxProblems(statuses).flatMap((problem) => ['', `critical: ${problem}`]);
      await (flags.json ? printJson(statuses) : print([...ownerLines(statuses), ...problems]));
    });

  addDatabaseOptions(outbox.command('adopt'))
    .description(
      "say that an owner without a relay uses another owner's broker, so that relays there send its messages",
    )
    .argument('<owner>', 'the owner whose messages wait')
    .requiredOption('--by <owner>', 'an owner that uses the broker and the virtual host to which they belong')
    .action((owner: string, { by, ...flags }: DatabaseFlags & { by: string }) =>
      inspect(flags, async (inspector) => {
        if (!(await inspector.everyOwner(0)).some((status) => status.owner === owner))
          throw new CommandError(`the owner "${owner}" has no messages`);
        if (!(await inspector.allowAdoption(owner, by)))
          throw new CommandError(
            `the broker of "${by}" is not known; an instance of it must have run, and have been allowed to create a queue that the broker names`,
          );
        await print([`The relays on the broker of "${by}" will send the messages of "${owner}".`]);
      }),
    );

  for (const { name, does, done, of } of ACTIONS) {
    addDatabaseOptions(outbox.command(name))
      .description(does)
      .argument('<id...>', 'the ids that status shows', repeated(parsedBy(rowId)))
      .action((ids: string[], flags: DatabaseFlags) =>
        inspect(flags, async (inspector) => {
          const missing: string[] = [];
          for (const id of new Set(ids)) {
            if (await inspector[name](undefined, id)) await print([`Message ${id} ${done}.`]);
            else missing.push(id);
          }
          if (missing.length > 0) throw new CommandError(`no ${of} message has the id ${missing.join(', ')}`);
        }),
      );
  }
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
