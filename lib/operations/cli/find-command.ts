import type { Command } from 'commander';
import { browserOf } from '../../persistence/browsing/database-browser.js';
import { interrupted } from '../../poison/operation.js';
import { searchText } from '../../poison/search-text.js';
import { ignore } from '../../primitives/errors.js';
import { Redactor } from '../../primitives/logging/redactor.js';
import { parkingQueues, searchBroker } from '../search/search-broker.js';
import { searchDatabase } from '../search/search-database.js';
import type { Hit } from '../search/search-results.js';
import { amountRead, sumOf } from '../search/search-wording.js';
import { Search } from '../search/search.js';
import { AppStatus } from '../status/app-status.js';
import { ManagementStatus } from '../status/management-status.js';
import {
  addQueueSourceOptions,
  addRedactOption,
  loadConnection,
  queueSource,
  type QueueSourceFlags,
  redactOptions,
  withBroker,
} from './access.js';
import { addDatabaseOptions, type DatabaseFlags, withTables } from './database-access.js';
import { closingLines, hitLines } from './find-views.js';
import { CommandError, type Invocation, UsageError } from './invocation.js';
import { parsedBy, wholeNumber } from './option-values.js';

interface Flags extends QueueSourceFlags, DatabaseFlags {
  limit: number;
  reveal?: boolean;
  json?: boolean;
}

const HELP = `
The text matches in any letter case, and a number only as a whole: 4711 finds ORD-004711, and
not 147110. The exit code is 1 if nothing is found.

Examples:
  warren find 4711 --management-url https://rabbit.example.com:15671
  warren find ada@example.com --app dist/app.module.js --json`;

const PROGRESS_EVERY_MS = 250;

export function addFindCommand(cli: Invocation, program: Command): void {
  const command = program
    .command('find')
    .description('search parked messages, the outbox and sagas for an order number, an id or any text')
    .argument('<text>', 'what to look for', parsedBy(searchText))
    .option('--limit <count>', 'print so many matches of each place, and count the rest', wholeNumber, 20)
    .option('--reveal', 'match and print secrets too')
    .option('--json', 'print the result as JSON, when the search has ended');
  addRedactOption(addQueueSourceOptions(addDatabaseOptions(command)))
    .addHelpText('after', HELP)
    .action(find.bind(undefined, cli));
}

async function find(cli: Invocation, text: string, flags: Flags): Promise<void> {
  const { limit, reveal, json } = flags;
  if (!flags.url?.trim() && !flags.databaseUrl?.trim())
    throw new UsageError('there is nothing to search; set RABBITMQ_URL, DATABASE_URL or both');
  const redactor = new Redactor(await redactOptions(cli, flags));
  const signal = cli.interruption();
  const hits: Hit[] = [];
  const onHit = (hit: Hit): void => {
    if (json) hits.push(hit);
    // A closed pipe must not interrupt a scan. The closing lines meet the same error.
    else cli.print(hitLines(hit, flags)).catch(ignore);
  };
  const search = new Search({ text, redactor, reveal, limit, signal, onHit });

  const showProgress = cli.progressReporter();
  const timer = cli.shell.clock.every(PROGRESS_EVERY_MS, () => {
    const scans = search.report().places.filter(({ total }) => total !== undefined);
    if (scans.some(({ state }) => state === 'searching') && !signal.aborted)
      showProgress({ read: sumOf(scans, 'read'), total: sumOf(scans, 'total') });
  });
  await Promise.all([
    inBroker(cli, flags, search).catch((error: unknown) => search.fail('Parked messages', error)),
    inDatabase(cli, flags, search).catch((error: unknown) => search.fail('The outbox and sagas', error)),
  ]);
  timer.cancel();

  const report = search.report();
  await (json ? cli.printJson({ hits, ...report }) : cli.print(closingLines(report, limit)));
  if (signal.aborted) throw interrupted(signal);
  if (amountRead(report.places) === '' && report.notSearched.some(({ isFailure }) => isFailure))
    throw new CommandError('no place could be searched, so it is not known where the text is');
  if (report.places.every(({ matched }) => matched === 0))
    throw new CommandError('no match in the places that were searched');
}

async function inBroker(cli: Invocation, flags: Flags, search: Search): Promise<void> {
  if (!flags.url?.trim())
    return search.passOver('Messages in the broker', 'No broker is named; give --url, or set RABBITMQ_URL');
  const { api, queues } = await queueSource(cli, flags);
  const plans = flags.app === undefined ? [] : (await loadConnection(cli, flags.app, flags)).queues;
  await withBroker(cli, flags, async (host) => {
    const status = await (api ? new ManagementStatus(api, queues) : new AppStatus(host, queues)).read();
    await searchBroker(search, { host, status, ofApp: parkingQueues(plans) });
  });
}

async function inDatabase(cli: Invocation, flags: Flags, search: Search): Promise<void> {
  if (!flags.databaseUrl?.trim())
    return search.passOver(
      'The outbox and sagas',
      'No database is named; give --database-url, or set DATABASE_URL',
    );
  await withTables(cli, flags, (store) => searchDatabase(search, browserOf(store), cli.shell.clock));
}
