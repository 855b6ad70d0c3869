import type { Command } from 'commander';
import { hasCode } from '../message/errors.js';
import { errorText } from '../logging/text.js';
import type { PoisonOptions, PoisonResult } from '../poison/poison-options.js';
import { interruption, requireUrl, urlOption, withBroker } from './broker-access.js';
import { CommandError, EXIT } from './exit.js';
import { readingFrom, writingTo } from './export-file.js';
import { moment, nonEmpty, rate, wholeNumber } from './option-values.js';
import { groupLines, messageJson, messageLines, summary } from './poison-views.js';
import { counted, note, print, printJson, progressReporter } from './terminal.js';

interface Flags extends Pick<
  PoisonOptions,
  'poisonQueue' | 'republishExchange' | 'reason' | 'since' | 'limit'
> {
  url?: string;
  json?: boolean;
  id?: string[];
  rate?: number;
  dryRun?: boolean;
  output?: string;
  yes?: boolean;
}

const EXAMPLES = `
Examples:
  warren poison list emails
  warren poison show emails --reason invalid --limit 3
  warren poison replay emails --since 2h --rate 50
  warren poison export emails --output emails.jsonl`;

export function addPoisonCommands(program: Command): void {
  const poison = program
    .command('poison')
    .description('see what failed and why, and put it back')
    .addHelpText('after', EXAMPLES);
  const command = (name: string, description: string): Command =>
    poison
      .command(name)
      .description(description)
      .argument('<queue>', "the work queue's name, without .poison", nonEmpty)
      .addOption(urlOption())
      .option('--poison-queue <name>', 'where its poison is (default: <queue>.poison)', nonEmpty)
      .option('--republish-exchange <name>', 'for an account that may not use the default exchange', nonEmpty)
      .option('--json', 'print the result as JSON');
  const filtered = (name: string, description: string, limit: string = ''): Command =>
    command(name, description)
      .option('--id <id>', 'only this message id; may be repeated', (id, ids?: string[]) => [
        ...(ids ?? []),
        id,
      ])
      .option('--reason <reason>', 'only this reason, as list prints it', nonEmpty)
      .option('--since <when>', 'only those parked since then: 15m, 2h, 7d or 2026-03-01T14:30Z', moment)
      .option('--limit <count>', `only the first so many${limit}`, wholeNumber);

  filtered('list', 'count the parked messages by reason and error').action(list);
  filtered('show', 'print parked messages', ' (default: 20)').action(show);
  filtered('replay', 'send messages back to the queue where they failed, with fresh attempts')
    .option('--rate <per-second>', 'at most so many messages a second', rate)
    .option('--dry-run', 'count what would be replayed, and replay nothing')
    .action(replay);
  filtered('export', 'write messages as JSON Lines; they stay parked')
    .option('-o, --output <file>', 'a new file (default: standard output)', nonEmpty)
    .action(exportLines);
  command('import', 'park the messages of an export; one bad line, and none is imported')
    .argument('[file]', 'the export, or - for standard input', '-')
    .option('--dry-run', 'check the lines, and import nothing')
    .action(importLines);
  filtered('purge', 'delete parked messages for good').option('--yes', 'confirm it').action(purge);
}

function optionsOf({ poisonQueue, republishExchange, id, reason, since, limit }: Flags): PoisonOptions {
  const controls = { signal: interruption(), onProgress: progressReporter() };
  return { poisonQueue, republishExchange, ids: id, reason, since, limit, ...controls };
}

/** Whoever names a message expects it to be there. */
function requireIds({ id }: Flags, { count, poisonQueue }: PoisonResult): void {
  if (id && count === 0)
    throw new CommandError(`no message in "${poisonQueue}" matches --id ${id.join(', ')}`);
}

async function report(flags: Flags, result: PoisonResult, lines: string[], more: object = {}): Promise<void> {
  await (flags.json ? printJson({ ...result, ...more }) : print(lines));
  requireIds(flags, result);
}

async function list(queue: string, flags: Flags): Promise<void> {
  const result = await withBroker(flags.url, ({ poison }) => poison.list(queue, optionsOf(flags)));
  const closing = summary(result, (messages) => `${messages} in "${result.poisonQueue}".`);
  await report(flags, result, [...groupLines(result.groups), ...closing]);
}

async function show(queue: string, flags: Flags): Promise<void> {
  const result = await withBroker(flags.url, ({ poison }) => poison.show(queue, optionsOf(flags)));
  const closing = summary(result, (messages) => `${messages} shown from "${result.poisonQueue}".`);
  await report(flags, result, [...result.messages.flatMap(messageLines), ...closing], {
    messages: result.messages.map(messageJson),
  });
}

async function replay(queue: string, flags: Flags): Promise<void> {
  const { url, dryRun = false, rate: ratePerSecond } = flags;
  const result = await withBroker(url, ({ poison }) =>
    poison.replay(queue, { ...optionsOf(flags), dryRun, ratePerSecond }),
  );
  const verb = dryRun ? 'Would replay' : 'Replayed';
  const lines = summary(
    result,
    (messages) => `${verb} ${messages} from "${result.poisonQueue}" to "${queue}".`,
  );
  await report(flags, result, lines, { dryRun });
}

async function exportLines(queue: string, flags: Flags): Promise<void> {
  const run = (write: (line: string) => Promise<void>): Promise<PoisonResult> =>
    withBroker(flags.url, ({ poison }) => poison.export(queue, write, optionsOf(flags)));
  const result = await (flags.output ? writingTo(flags.output, run) : run((line) => print([line])));
  const lines = summary(result, (messages) => `Exported ${messages} from "${result.poisonQueue}".`);
  if (flags.output) return report(flags, result, lines);
  note(...lines);
  requireIds(flags, result);
}

async function importLines(queue: string, file: string, flags: Flags): Promise<void> {
  const { poisonQueue, republishExchange, dryRun = false } = flags;
  const url = requireUrl(flags.url);
  if (file === '-' && process.stdin.isTTY) throw new CommandError('name the file to import', EXIT.usage);
  const result = await readingFrom(file, (lines) =>
    withBroker(url, async ({ poison }) => {
      const options = {
        poisonQueue,
        republishExchange,
        signal: interruption(),
        onProgress: progressReporter(),
      };
      const checked = await poison
        .import(queue, lines(), { ...options, dryRun: true })
        .catch((error: unknown) => {
          throw hasCode(error, 'INVALID_MESSAGE')
            ? new CommandError(`${errorText(error)}. Nothing was imported.`)
            : error;
        });
      return dryRun ? checked : poison.import(queue, lines(), options);
    }),
  );
  const line = `${dryRun ? 'Would import' : 'Imported'} ${counted(result.count, 'message')} into "${result.poisonQueue}".`;
  await (flags.json ? printJson({ ...result, dryRun }) : print([line]));
}

async function purge(queue: string, flags: Flags): Promise<void> {
  if (!flags.yes)
    throw new CommandError('purge deletes messages for good; export them first, then add --yes', EXIT.usage);
  const result = await withBroker(flags.url, ({ poison }) => poison.purge(queue, optionsOf(flags)));
  await report(
    flags,
    result,
    summary(result, (messages) => `Purged ${messages} from "${result.poisonQueue}".`),
  );
}
