import type { Command } from 'commander';
import {
  headerPairs,
  moment,
  nonEmpty,
  rate,
  repeated,
  wholeNumber,
  wholeNumberOrZero,
} from './option-values.js';
import { exportLines, importLines, list, purge, replay, show } from './poison-actions.js';
import { edit } from './poison-edit.js';
import { addQueueSourceOptions } from './queue-source.js';
import { addRedactOption } from './redact-option.js';

const EXAMPLES = `
Examples:
  warren poison list --all --management-url https://rabbit.example.com:15671
  warren poison show emails --error "not found" --limit 3
  warren poison replay emails invoices --since 2h --rate 50
  warren poison edit emails --id 7f3a
  warren poison purge emails --reason malformed --output malformed.jsonl`;

export function addPoisonCommands(program: Command): void {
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
    addFilters(command(name, description))
      .argument('[queues...]', "the work queues' names", repeated(nonEmpty))
      .option('--all', 'every queue with parked messages; needs --management-url or --app')
      .option('--offset <count>', 'pass over the first so many of each queue', wholeNumberOrZero)
      .option('--limit <count>', `only the first so many of each queue${limit}`, wholeNumber);

  forSeveral('list', 'count the parked messages by cause').action(list);
  forSeveral('show', 'print parked messages', ' (default: 20)')
    .option('--reveal', 'print secrets too')
    .action(show);
  forSeveral('replay', 'send messages back to the queue where they failed, with fresh attempts')
    .option('--rate <per-second>', 'at most so many messages a second', rate)
    .option(
      '--max-depth <count>',
      'a depth that the work queue holds; waits while it has so many',
      wholeNumber,
    )
    .option('--dry-run', 'count what would be replayed, and replay nothing')
    .option('--yes', 'do not show the messages and ask first')
    .action(replay);
  addFilters(forOne('edit', 'change one message in your editor, and replay it'))
    .option('--body <file>', 'take the new body from a file, or - for standard input', nonEmpty)
    .option('--set-header <name=value>', 'set a header; may be repeated', headerPairs)
    .option('--remove-header <name>', 'remove a header; may be repeated', repeated(nonEmpty))
    .option('--dry-run', 'check the edit, and change nothing')
    .action(edit);
  forSeveral('export', 'write messages as JSON Lines; they stay parked')
    .option(
      '-o, --output <file>',
      'a new file, or a folder for several queues (default: standard output)',
      nonEmpty,
    )
    .action(exportLines);
  forOne('import', 'park the messages of an export; one bad line, and none is imported')
    .argument('[file]', 'the export, or - for standard input', '-')
    .option('--dry-run', 'check the lines, and import nothing')
    .action(importLines);
  forSeveral('purge', 'delete parked messages for good')
    .option('-o, --output <file>', 'save each message there before it is deleted, as export does', nonEmpty)
    .option('--yes', 'do not show the messages and ask first; a script needs it')
    .action(purge);

  for (const each of poison.commands) addRedactOption(addQueueSourceOptions(each));
}

function addFilters(command: Command): Command {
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
    .option('--cause <id>', 'only this cause, as list --json names it', nonEmpty)
    .option('--header <name=value>', 'only those with this header; may be repeated', headerPairs)
    .option('--since <when>', 'only those parked since then: 15m, 2h, 7d or 2026-03-01T14:30Z', moment);
}
