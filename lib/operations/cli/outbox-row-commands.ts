import { Argument, type Command } from 'commander';
import { describeRoute } from '../../messages/message.js';
import {
  MESSAGE_STATES,
  type OutboxBrowser,
  type OutboxRow,
} from '../../persistence/browsing/outbox-browser.js';
import {
  isSagaTimeout,
  NEVER_TIMES_OUT,
  type OutboxOutcome,
  type OutboxVerb,
  outcomeSentences,
} from '../../persistence/browsing/outcomes.js';
import { searchRow } from '../../persistence/browsing/row-matches.js';
import { shownRow, type ShownRow } from '../../persistence/browsing/shown-rows.js';
import { rowId } from '../../persistence/outbox/outbox-inspector.js';
import type { MessageState } from '../../persistence/store/status-store.js';
import { interrupted } from '../../poison/operation.js';
import { SearchText } from '../../poison/search-text.js';
import type { Redactor } from '../../primitives/logging/redactor.js';
import { CommandError, counted, type Invocation, UsageError } from './invocation.js';
import { parsedBy, repeated } from './option-values.js';
import {
  addContainsOption,
  addListOptions,
  addRowOptions,
  browse,
  listedBytes,
  printList,
  printRow,
  type RowFlags,
} from './row-listing.js';

interface ChangeFlags extends RowFlags {
  readonly all?: boolean;
  readonly yes?: boolean;
}

const CHANGES: Record<OutboxVerb, { does: string; state: MessageState }> = {
  retry: { does: 'try stuck messages again now', state: 'stuck' },
  discard: { does: 'delete stuck messages for good', state: 'stuck' },
  cancel: { does: 'delete scheduled messages for good', state: 'scheduled' },
};

export function addOutboxRowCommands(cli: Invocation, outbox: Command): void {
  addListOptions(outbox.command('list'))
    .description('list messages with the start of their bodies')
    .addArgument(new Argument('<state>').choices(MESSAGE_STATES))
    .action((state: MessageState, flags: RowFlags) =>
      browse(cli, flags, (database, redactor) =>
        printList(cli, flags, chosenRows(cli, database.outbox, state, flags, redactor), {
          ID: ({ id }) => id,
          OWNER: ({ owner }) => owner,
          TO: describeRoute,
          KEY: ({ key, scheduleId }) => scheduleId ?? key ?? '-',
          [state === 'waiting' ? 'SINCE' : 'DUE']: ({ dueAt, createdAt }: ShownRow) => dueAt ?? createdAt!,
          BODY: ({ body, encoding, bodyBytes }) => (encoding === 'utf8' ? body : `(${bodyBytes} bytes)`),
        }),
      ),
    );

  addRowOptions(outbox.command('show'))
    .description('print one message with all its content, as JSON')
    .argument('<id>', 'the id that list shows', parsedBy(rowId))
    .option('--reveal', 'print secrets too')
    .action((id: string, flags: RowFlags) =>
      browse(cli, flags, async (database, redactor) => {
        const row = await database.outbox.find(id, flags.owner);
        if (!row) throw new CommandError(`no message has the id ${id}`);
        await printRow(cli, shownRow(row, Infinity, flags.reveal ? undefined : redactor));
      }),
    );

  for (const verb of ['retry', 'discard', 'cancel'] as const)
    addContainsOption(addRowOptions(outbox.command(verb)))
      .description(CHANGES[verb].does)
      .argument('[id...]', 'the ids that list shows', repeated(parsedBy(rowId)))
      .option('--all', `every ${CHANGES[verb].state} message that --owner and --contains choose`)
      .option('--yes', 'with --all, do not ask first; a script needs it')
      .action((ids: string[], flags: ChangeFlags) => change(cli, verb, ids, flags));
}

async function* chosenRows(
  cli: Invocation,
  outbox: OutboxBrowser,
  state: MessageState,
  flags: RowFlags,
  redactor: Redactor,
): AsyncGenerator<ShownRow> {
  const { owner, contains } = flags;
  const wanted = contains && new SearchText(contains, redactor);
  let unread = 0;
  for await (const row of outbox.scan(state, { owner })) {
    const found = wanted ? searchRow(row, wanted) : undefined;
    if (!found || found.match) yield shownRow(row, listedBytes(flags), redactor);
    else if (found.body) unread++;
  }
  const bodies =
    unread === 1 ? 'The body of 1 other message is' : `The bodies of ${unread} other messages are`;
  if (unread > 0) cli.note(`${bodies} encrypted, stored elsewhere or binary, and may have the text too.`);
}

async function* rowsOf(outbox: OutboxBrowser, ids: readonly string[]): AsyncGenerator<OutboxRow> {
  for (const id of ids) {
    const row = await outbox.find(id);
    if (row) yield row;
  }
}

async function change(
  cli: Invocation,
  verb: OutboxVerb,
  given: readonly string[],
  flags: ChangeFlags,
): Promise<void> {
  const { all = false, yes, owner, contains } = flags;
  const { state } = CHANGES[verb];
  if (all === given.length > 0) throw new UsageError('give either ids or --all');
  if (!all && (owner ?? contains) !== undefined) throw new UsageError('--owner and --contains need --all');
  if (all && !yes && !cli.canAsk)
    throw new UsageError('--all asks first, and there is no terminal; add --yes');

  await browse(cli, flags, async ({ outbox }, redactor) => {
    const ids = [...given];
    let timeouts = 0;
    for await (const row of all ? chosenRows(cli, outbox, state, flags, redactor) : rowsOf(outbox, given)) {
      if (all) ids.push(row.id);
      if (verb !== 'retry' && isSagaTimeout(row)) timeouts++;
    }
    if (timeouts > 0) cli.note(`This takes ${counted(timeouts, 'saga timeout')}. ${NEVER_TIMES_OUT}`);
    if (ids.length === 0) return cli.print([`No ${state} message was found.`]);
    const question = `${verb[0]!.toUpperCase()}${verb.slice(1)} ${counted(ids.length, `${state} message`)}?`;
    if (all && !yes && !(await cli.confirm(question, undefined)))
      throw new CommandError('not confirmed, so nothing was changed');

    const signal = cli.shell.interruption();
    const act = async (as: OutboxVerb, chosen: readonly string[]): Promise<OutboxOutcome> => {
      const outcome = await outbox.act(as, chosen, signal);
      await cli.print(outcomeSentences(as, all || outcome.failure ? outcome : { ...outcome, missing: [] }));
      if (!outcome.failure) return outcome;
      throw outcome.failure.error === undefined
        ? interrupted(signal)
        : new CommandError(outcome.failure.error);
    };
    const { missing } = await act(verb, ids);
    if (all) return;
    // As `Outbox.discard` does, it also takes the id of a scheduled message.
    const [left, of] =
      verb === 'discard' ? [(await act('cancel', missing)).missing, 'stuck or scheduled'] : [missing, state];
    if (left.length > 0) throw new CommandError(`no ${of} message has the id ${left.join(', ')}`);
  });
}
