import type { Command } from 'commander';
import { browserOf, type DatabaseBrowser } from '../../persistence/browsing/database-browser.js';
import { searchText } from '../../poison/search-text.js';
import { Redactor } from '../../primitives/logging/redactor.js';
import { integer } from '../../primitives/option-parser.js';
import { addRedactOption, type RedactFlags, redactOptions } from './access.js';
import { addDatabaseOptions, type DatabaseFlags, withTables } from './database-access.js';
import { type Invocation, table } from './invocation.js';
import { nonEmpty, parsedBy } from './option-values.js';

export interface RowFlags extends DatabaseFlags, RedactFlags {
  readonly owner?: string;
  readonly contains?: string;
  readonly limit: number;
  readonly json?: boolean;
  readonly reveal?: boolean;
}

/** How much of a body or a state a table shows, and how much a list in JSON does. */
export const listedBytes = ({ json }: RowFlags): number => (json ? 4096 : 80);

export function addRowOptions(command: Command): Command {
  return addRedactOption(addDatabaseOptions(command)).option(
    '--owner <name>',
    'only the rows of this owner',
    nonEmpty,
  );
}

export const addContainsOption = (command: Command): Command =>
  command.option(
    '--contains <text>',
    'only those with this text, as warren find matches it',
    parsedBy(searchText),
  );

export const addListOptions = (command: Command): Command =>
  addContainsOption(addRowOptions(command))
    .option('--limit <count>', 'list at most this many', parsedBy(integer(1, 10_000)), 50)
    .option('--json', 'print JSON');

export async function browse(
  cli: Invocation,
  flags: RowFlags,
  work: (database: DatabaseBrowser, redactor: Redactor) => Promise<void>,
): Promise<void> {
  const redactor = new Redactor(await redactOptions(cli, flags));
  await withTables(cli, flags, (store) => work(browserOf(store), redactor));
}

/** Prints the first rows, and says when there are more. */
export async function printList<Row>(
  cli: Invocation,
  { limit, json }: RowFlags,
  rows: AsyncIterable<Row>,
  columns: Record<string, (row: Row) => string>,
): Promise<void> {
  const listed: Row[] = [];
  for await (const row of rows) if (listed.push(row) > limit) break;
  if (listed.splice(limit).length > 0)
    cli.note(`These are the first ${limit}; raise --limit, or narrow it with --contains.`);
  if (json) return cli.printJson(listed.map((row) => ({ ...row, cursor: undefined })));
  const cells = listed.map((row) => Object.values(columns).map((cell) => cell(row)));
  return cli.print(listed.length === 0 ? ['None was found.'] : table([Object.keys(columns), ...cells]));
}

/** Prints one row as JSON. */
export async function printRow(cli: Invocation, row: { readonly isMasked: boolean }): Promise<void> {
  await cli.printJson({ ...row, cursor: undefined });
  if (row.isMasked) cli.note('Secrets are masked; --reveal prints them.');
}
