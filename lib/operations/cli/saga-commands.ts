import type { Command } from 'commander';
import { endingOf, NOT_ABORTED } from '../../persistence/browsing/outcomes.js';
import type { BrowsedSaga, SagaBrowser } from '../../persistence/browsing/saga-browser.js';
import { searchSaga } from '../../persistence/browsing/row-matches.js';
import { shownSaga, type ShownSaga } from '../../persistence/browsing/shown-rows.js';
import type { SagaName } from '../../persistence/store/status-store.js';
import { SearchText } from '../../poison/search-text.js';
import type { Redactor } from '../../primitives/logging/redactor.js';
import { CommandError, type Invocation, UsageError } from './invocation.js';
import {
  addListOptions,
  addRowOptions,
  browse,
  listedBytes,
  printList,
  printRow,
  type RowFlags,
} from './row-listing.js';

interface SagaFlags extends RowFlags {
  readonly completed?: boolean;
  readonly reason?: string;
}

/** Only a saga's class knows the events that it takes, so the command prints no list of them. */
type PrintedSaga = Omit<ShownSaga, 'listensTo'>;

function printed(saga: BrowsedSaga, maxBytes: number, redactor: Redactor | undefined): PrintedSaga {
  const { listensTo: _, ...shown } = shownSaga(saga, maxBytes, redactor);
  return shown;
}

/** The state stays text only where a mask has left it no valid JSON. */
function withParsedState(saga: PrintedSaga): Omit<PrintedSaga, 'state'> & { state: unknown } {
  try {
    return { ...saga, state: JSON.parse(saga.state) };
  } catch {
    return saga;
  }
}

export function addSagaCommands(cli: Invocation, program: Command): void {
  const group = program.command('saga').description('see and abort sagas');
  const ofOne = (name: string): Command =>
    addRowOptions(group.command(name)).argument('<name>', "the saga's name").argument('<key>');

  addListOptions(group.command('list'))
    .description('list the running sagas, oldest first')
    .argument('[name]', "the saga's name (default: all)")
    .option('--completed', 'list those that have ended, newest first')
    .action((name: string | undefined, flags: SagaFlags) =>
      browse(cli, flags, ({ sagas }, redactor) =>
        printList(cli, flags, chosenSagas(sagas, name, flags, redactor), {
          SAGA: (saga) => saga.name,
          OWNER: ({ owner }) => owner,
          KEY: ({ key }) => key,
          STARTED: ({ startedAt }) => startedAt,
          ...(flags.completed ? { ENDED: endingOf } : { TIMEOUTS: timeoutsOf }),
          STATE: ({ state }) => state,
        }),
      ),
    );

  ofOne('show')
    .description('print one saga with its state, as JSON')
    .option('--reveal', 'print secrets too')
    .action((name: string, key: string, flags: SagaFlags) =>
      browse(cli, flags, async ({ sagas }, redactor) => {
        const saga = await onlySaga(sagas, name, key, flags);
        await printRow(cli, withParsedState(printed(saga, Infinity, flags.reveal ? undefined : redactor)));
      }),
    );

  ofOne('abort')
    .description('end a running saga and cancel its timeouts; nothing is compensated')
    .option('--reason <text>', 'kept with the saga')
    .action((name: string, key: string, flags: SagaFlags) =>
      browse(cli, flags, async ({ sagas }) => {
        const result = await sagas.abort(await onlySaga(sagas, name, key, flags), key, {
          reason: flags.reason,
        });
        if (result !== 'aborted') throw new CommandError(NOT_ABORTED[result]);
        await cli.print([`The saga "${name}" with the key "${key}" was aborted.`]);
      }),
    );
}

async function kindsOf(
  sagas: SagaBrowser,
  name: string | undefined,
  { owner }: SagaFlags,
): Promise<SagaName[]> {
  if (name !== undefined && owner !== undefined) return [{ owner, name }];
  return (await sagas.names()).filter(
    (kind) => kind.name === (name ?? kind.name) && kind.owner === (owner ?? kind.owner),
  );
}

async function* chosenSagas(
  sagas: SagaBrowser,
  name: string | undefined,
  flags: SagaFlags,
  redactor: Redactor,
): AsyncGenerator<PrintedSaga> {
  const { completed, contains } = flags;
  const wanted = contains && new SearchText(contains, redactor);
  for (const kind of await kindsOf(sagas, name, flags))
    for await (const saga of sagas.list(kind, completed ? 'completed' : 'running'))
      if (!wanted || searchSaga(saga, wanted)) yield printed(saga, listedBytes(flags), redactor);
}

async function onlySaga(
  sagas: SagaBrowser,
  name: string,
  key: string,
  flags: SagaFlags,
): Promise<BrowsedSaga> {
  const found = await Promise.all((await kindsOf(sagas, name, flags)).map((kind) => sagas.find(kind, key)));
  const [only, ...others] = found.filter((saga) => saga !== undefined);
  if (!only) throw new CommandError(`no saga "${name}" has the key "${key}"`);
  if (others.length === 0) return only;
  throw new UsageError(
    `several owners have such a saga; choose with --owner: ${[only, ...others].map(({ owner }) => owner).join(', ')}`,
  );
}

const timeoutsOf = ({ timeouts, dueAt, unscheduled }: PrintedSaga): string =>
  timeouts
    .map(
      (timeout) =>
        `${timeout} ${unscheduled.includes(timeout) ? 'no longer scheduled' : `at ${dueAt[timeout]}`}`,
    )
    .join(', ') || '-';
