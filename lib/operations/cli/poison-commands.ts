import type { Command } from 'commander';
import type { PoisonResult } from '../../poison/poison-options.js';
import { searchText } from '../../poison/search-text.js';
import { errorText, hasCode } from '../../primitives/errors.js';
import { addQueueSourceOptions, addRedactOption, requireUrl, withBroker } from './access.js';
import { exportingTo, fileFor, readingFrom, savingTo } from './files.js';
import { CommandError, counted, type Invocation, UsageError } from './invocation.js';
import {
  headerPairs,
  moment,
  nonEmpty,
  parsedBy,
  rate,
  repeated,
  wholeNumber,
  wholeNumberOrZero,
} from './option-values.js';
import { edit } from './poison-edit.js';
import {
  confirmedOptions,
  findTargets,
  isForSeveral,
  type PoisonFlags,
  type PoisonTarget,
  runOnQueues,
} from './poison-runner.js';
import { causeLines, messageJson, messageLines, summary } from './poison-views.js';

const EXAMPLES = `
Examples:
  warren poison list --all --management-url https://rabbit.example.com:15671
  warren poison show emails --error "not found" --limit 3
  warren poison replay emails invoices --since 2h --rate 50
  warren poison edit emails --id 7f3a
  warren poison purge emails --reason malformed --output malformed.jsonl`;

const ON_CHOOSING = `
A message must pass every filter. A command that changes a queue takes the start of an id only
for a UUID or a hash, and from four characters on. Several queues are done one after another;
if one fails, the others are still done, and the exit code is 1. In a shared --poison-queue,
replay and purge take only the messages that failed in the named work queue.`;

const ON_EDITING = `
The filters must match one message. Its body opens in $VISUAL or $EDITOR, and nothing is held
on the broker meanwhile. The replacement keeps the id, gets the header X-Edited-Time, and is
sent uncompressed, with text as UTF-8. It is refused if JSON would no longer be JSON, if it holds
[masked], or if middleware has encrypted the body or stored it elsewhere. The handler's schema
is not checked. After a refusal or --dry-run, the command names the file that keeps your edit.`;

export function addPoisonCommands(cli: Invocation, program: Command): void {
  const poison = program
    .command('poison')
    .description('see what failed and why, and put it back')
    .addHelpText('after', EXAMPLES);
  const command = (name: string, description: string): Command =>
    poison
      .command(name)
      .description(description)
      .option('--poison-queue <name>', 'where the parked messages are (default: <queue>.poison)', nonEmpty)
      .option('--republish-exchange <name>', 'for an account that may not use the default exchange', nonEmpty)
      .option('--json', 'print the result as JSON');
  const forOne = (name: string, description: string): Command =>
    command(name, description).argument('<queue>', "the work queue's name", nonEmpty);
  const forSeveral = (name: string, description: string, limit: string = ''): Command =>
    addFilters(cli, command(name, description))
      .argument('[queues...]', "the work queues' names", repeated(nonEmpty))
      .option('--all', 'every queue with parked messages; needs --management-url or --app')
      .option('--offset <count>', 'pass over the first so many of each queue', wholeNumberOrZero)
      .option('--limit <count>', `only the first so many of each queue${limit}`, wholeNumber)
      .addHelpText('after', ON_CHOOSING);

  forSeveral('list', 'count the parked messages by cause').action(list.bind(undefined, cli));
  forSeveral('show', 'print parked messages', ' (default: 20)')
    .option('--reveal', 'print secrets too')
    .action(show.bind(undefined, cli));
  forSeveral('replay', 'send messages back to the queue where they failed, with fresh attempts')
    .option('--rate <per-second>', 'at most so many messages a second', rate)
    .option(
      '--max-depth <count>',
      'a depth that the work queue holds; waits while it has so many',
      wholeNumber,
    )
    .option('--dry-run', 'count what would be replayed, and replay nothing')
    .option('--yes', 'do not show the messages and ask first')
    .action(replay.bind(undefined, cli));
  addFilters(cli, forOne('edit', 'change one message in your editor, and replay it'))
    .option('--body <file>', 'take the new body from a file, or - for standard input', nonEmpty)
    .option('--set-header <name=value>', 'set a header; may be repeated', headerPairs)
    .option('--remove-header <name>', 'remove a header; may be repeated', repeated(nonEmpty))
    .option('--dry-run', 'check the edit, and change nothing')
    .addHelpText('after', ON_EDITING)
    .action(edit.bind(undefined, cli));
  forSeveral('export', 'write messages as JSON Lines; they stay parked')
    .option(
      '-o, --output <file>',
      'a new file, or a folder for several queues (default: standard output)',
      nonEmpty,
    )
    .action(exportLines.bind(undefined, cli));
  forOne('import', 'park the messages of an export; one bad line, and none is imported')
    .argument('[file]', 'the export, or - for standard input', '-')
    .option('--dry-run', 'check the lines, and import nothing')
    .action(importLines.bind(undefined, cli));
  forSeveral('purge', 'delete parked messages for good')
    .option('-o, --output <file>', 'save each message there before it is deleted, as export does', nonEmpty)
    .option('--yes', 'do not show the messages and ask first; a script needs it')
    .action(purge.bind(undefined, cli));

  for (const each of poison.commands) addRedactOption(addQueueSourceOptions(each));
}

function addFilters(cli: Invocation, command: Command): Command {
  return command
    .option('--id <id>', 'only this message id, or the one that starts so; may be repeated', repeated(String))
    .option(
      '--fingerprint <hash>',
      'only this message, as show names it; may be repeated',
      repeated(nonEmpty),
    )
    .option('--from <file>', 'only the messages that this export holds', nonEmpty)
    .option('--reason <reason>', 'only this reason, as list prints it', nonEmpty)
    .option('--error <text>', 'only errors that contain this text, or a row of list', nonEmpty)
    .option(
      '--text <text>',
      'only those that contain this text, as warren find matches it',
      parsedBy(searchText),
    )
    .option('--cause <id>', 'only this cause, as list --json names it', nonEmpty)
    .option('--header <name=value>', 'only those with this header; may be repeated', headerPairs)
    .option('--since <when>', 'only those parked since then: 15m, 2h, 7d or 2026-03-01T14:30Z', (text) =>
      moment(text, cli.shell.clock.now()),
    );
}

const from = ({ poisonQueue }: PoisonResult): string => `from "${poisonQueue}"`;

function list(cli: Invocation, names: string[], flags: PoisonFlags): Promise<void> {
  return runOnQueues(cli, names, flags, 'reads', async (poison, queue, options) => {
    const result = await poison.summarize(queue, options);
    const closing = summary(result, (messages) => `${messages} in "${result.poisonQueue}".`);
    return { result, lines: [...causeLines(result, cli.shell.clock.now()), ...closing] };
  });
}

function show(cli: Invocation, names: string[], flags: PoisonFlags): Promise<void> {
  return runOnQueues(cli, names, flags, 'reads', async (poison, queue, options, redactor) => {
    if (flags.json) {
      const whole = await poison.show(queue, options);
      const messages = whole.messages.map((message) =>
        messageJson(message, flags.reveal ? undefined : redactor),
      );
      return { result: { ...whole, messages }, lines: [] };
    }
    const result = await poison.page(queue, { ...options, reveal: flags.reveal });
    const closing = summary(result, (messages) => `${messages} shown ${from(result)}.`);
    if (result.messages.some(({ isMasked }) => isMasked))
      closing.push('Secrets are masked; --reveal prints them.');
    const now = cli.shell.clock.now();
    return { result, lines: [...result.messages.flatMap((view) => messageLines(view, now)), ...closing] };
  });
}

function replay(cli: Invocation, names: string[], flags: PoisonFlags): Promise<void> {
  const { dryRun = false, rate: ratePerSecond, maxDepth } = flags;
  return runOnQueues(cli, names, flags, 'removes', async (poison, queue, options) => {
    const asks = cli.canAsk && !flags.yes && !flags.json && !dryRun;
    const chosen = asks ? await confirmedOptions(cli, 'Replay', poison, queue, options) : options;
    const result = await poison.replay(queue, { ...chosen, dryRun, ratePerSecond, maxDepth });
    const verb = dryRun ? 'Would replay' : 'Replayed';
    const lines = summary(result, (messages) => `${verb} ${messages} ${from(result)} to "${queue}".`);
    return { result: { ...result, dryRun }, lines };
  });
}

function exportLines(cli: Invocation, names: string[], flags: PoisonFlags): Promise<void> {
  const { output } = flags;
  const isSeveral = isForSeveral(names, flags);
  if (isSeveral && output === undefined)
    throw new UsageError('each queue gets a file of its own; name a folder with --output');
  return runOnQueues(cli, names, flags, 'reads', async (poison, queue, options) => {
    const result = await (output === undefined
      ? poison.export(queue, (line) => cli.print([line]), options)
      : exportingTo(fileFor(queue, output, isSeveral), (write) => poison.export(queue, write, options)));
    const lines = summary(result, (messages) => `Exported ${messages} ${from(result)}.`);
    return { result, lines, isAside: output === undefined };
  });
}

function purge(cli: Invocation, names: string[], flags: PoisonFlags): Promise<void> {
  if (!flags.yes && !cli.canAsk)
    throw new UsageError('purge deletes messages for good; add --yes, and --output FILE to keep a copy');
  return runOnQueues(cli, names, flags, 'removes', async (poison, queue, options) => {
    const chosen = flags.yes ? options : await confirmedOptions(cli, 'Delete', poison, queue, options);
    const file = flags.output && fileFor(queue, flags.output, isForSeveral(names, flags));
    const result = await (file
      ? savingTo(cli, file, (save) => poison.purge(queue, { ...chosen, save }))
      : poison.purge(queue, chosen));
    const saved = file && result.count > 0 ? `, after saving to ${file}` : '';
    return { result, lines: summary(result, (messages) => `Purged ${messages} ${from(result)}${saved}.`) };
  });
}

async function importLines(cli: Invocation, name: string, file: string, flags: PoisonFlags): Promise<void> {
  const { dryRun = false } = flags;
  requireUrl(flags.url);
  if (file === '-' && cli.shell.stdin.isTTY) throw new UsageError('name the file to import');
  const result = await readingFrom(cli, file, (lines) =>
    withBroker(cli, flags, async (host) => {
      const [{ queue, location }] = (await findTargets(cli, [name], flags, host)) as [PoisonTarget];
      const options = { ...location, signal: cli.interruption(), onProgress: cli.progressReporter() };
      const checked = await host.poison
        .import(queue, lines(), { ...options, dryRun: true })
        .catch((error: unknown) => {
          throw hasCode(error, 'INVALID_MESSAGE', 'NOT_FOUND')
            ? new CommandError(`${errorText(error)}. Nothing was imported.`)
            : error;
        });
      return dryRun ? checked : host.poison.import(queue, lines(), options);
    }),
  );
  const line = `${dryRun ? 'Would import' : 'Imported'} ${counted(result.count, 'message')} into "${result.poisonQueue}".`;
  await (flags.json ? cli.printJson({ ...result, dryRun }) : cli.print([line]));
}
