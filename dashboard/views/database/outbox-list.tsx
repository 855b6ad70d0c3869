import type { VNode } from 'preact';
import { useEffect, useState } from 'preact/hooks';
import { OUTBOX_VERBS } from '../../../lib/persistence/browsing/outcomes.js';
import type { ShownRow } from '../../../lib/persistence/browsing/shown-rows.js';
import type { MessageState } from '../../../lib/persistence/store/status-store.js';
import { type ChosenRow, rowsAction, VERB_LABELS } from '../../actions/database-actions.js';
import { Placeholder, Time } from '../../components/feedback.js';
import { linkTo } from '../../data/address.js';
import { useDashboard } from '../../data/dashboard-context.js';
import { readRows, useLive } from '../../data/use-live.js';
import { counted, destinationOf, fullTime, number, sentence, serverNow, size } from '../../format.js';
import { LiveList } from './live-result.js';

type Filter = Readonly<{
  connection: string;
  owner: string;
  state: MessageState;
  contains: string | undefined;
}>;

const EMPTY: Record<MessageState, [title: string, text: string]> = {
  waiting: ['Nothing is waiting', 'A message is here from its commit until the broker confirms it.'],
  stuck: ['Nothing is stuck', 'A message that the broker refuses appears here, with the reason.'],
  scheduled: [
    'Nothing is scheduled',
    'A message that is added to the outbox with the option “at” waits here until it is due.',
  ],
};

const MAX_SELECTED = 10_000;

export function RowButtons({
  state,
  rows,
  connection,
}: {
  state: MessageState;
  rows: readonly ChosenRow[];
  connection: string;
}): VNode {
  const { overview, propose } = useDashboard();
  return (
    <div class="buttons">
      {!overview.readOnly &&
        OUTBOX_VERBS[state].map((verb) => (
          <button
            key={verb}
            class={verb === 'retry' ? undefined : 'risky'}
            aria-disabled={rows.length === 0}
            onClick={() => rows.length > 0 && propose(rowsAction(verb, rows, connection))}
          >
            {VERB_LABELS[verb]}
            {verb === 'cancel' && ' sending'}
          </button>
        ))}
    </div>
  );
}

export function RowTimes({ row: { state, createdAt, dueAt, attempts } }: { row: ShownRow }): VNode {
  if (state === 'scheduled')
    return (
      <>
        Due <Time at={dueAt!} />
      </>
    );
  if (state === 'waiting')
    return (
      <>
        Written <Time at={createdAt!} />
      </>
    );
  return (
    <>
      {counted(attempts, 'attempt')} · next try{' '}
      {Date.parse(dueAt!) - serverNow() < 5000 ? 'is due' : <Time at={dueAt!} />}
    </>
  );
}

function RowSummary({ row, connection }: { row: ShownRow; connection: string }): VNode {
  const { id, owner, state, key, scheduleId, waiting, error, body, encoding, bodyBytes } = row;
  const keyed =
    waiting > 0 ? `holds up ${counted(waiting, 'message')} with the key ${key}` : key && `key ${key}`;
  return (
    <>
      <div class="grow">
        <a href={linkTo(['outbox', 'rows', id], { connection, owner })}>
          <strong>{destinationOf(row) || 'A damaged row'}</strong>
        </a>{' '}
        <span class="muted small">{[scheduleId ?? `Row ${id}`, keyed].filter(Boolean).join(' · ')}</span>
        {error !== null && <p class="error-text clamped critical">{error}</p>}
        <p class="preview muted">{encoding === 'utf8' ? body : `${size(bodyBytes)}, binary`}</p>
      </div>
      <div class="aside small">
        <RowTimes row={row} />
        {state === 'scheduled' && <p class="muted">{fullTime(row.dueAt!)}</p>}
      </div>
    </>
  );
}

/** The rows of one state. Give it a `key` for its filter, so that no selection outlives the list that showed it. */
export function OutboxList({ filter }: { filter: Filter }): VNode {
  const { overview, writes } = useDashboard();
  const { connection, state, contains } = filter;
  const [selected, select] = useState<readonly ShownRow[]>([]);
  const [isGathering, setGathering] = useState(false);
  useEffect(() => (select([]), setGathering(false)), [writes]);
  const gathered = useLive(
    isGathering,
    async (signal, onChecked) => {
      if (!isGathering) return;
      select(await readRows<ShownRow>('outbox-rows', filter, { count: MAX_SELECTED }, signal, onChecked));
      setGathering(false);
    },
    false,
  );

  const canSelect = !overview.readOnly && OUTBOX_VERBS[state].length > 0;
  const ids = new Set(selected.map(({ id }) => id));
  const toggle = (rows: readonly ShownRow[], isOn: boolean): void =>
    select([...selected.filter(({ id }) => rows.every((row) => row.id !== id)), ...(isOn ? rows : [])]);
  const tally =
    selected.length >= MAX_SELECTED
      ? `The first ${number(MAX_SELECTED)} selected`
      : `${number(selected.length)} selected`;
  const progress = gathered.error
    ? sentence(gathered.error.message)
    : `${number(gathered.checked ?? 0)} checked…`;
  const [title, text] = contains
    ? [`No ${state} message has this text`, 'Masked values and encrypted bodies are not searched.']
    : EMPTY[state];
  const empty = (
    <Placeholder tone={state === 'stuck' && !contains ? 'ok' : 'neutral'} title={title}>
      {text}
    </Placeholder>
  );

  return (
    <LiveList<ShownRow> name="outbox-rows" params={filter} empty={empty}>
      {(rows, hasOtherPages) => (
        <>
          {canSelect && (
            <div class="selection">
              <input
                type="checkbox"
                aria-label="Select this page"
                checked={rows.every(({ id }) => ids.has(id))}
                onChange={({ currentTarget }) => (currentTarget.checked ? toggle(rows, true) : select([]))}
              />
              <span class="muted" role="status">
                {isGathering ? progress : tally}
              </span>
              {hasOtherPages && (
                <button class="plain" onClick={() => setGathering(!isGathering)}>
                  {isGathering ? 'Stop' : 'Select all pages'}
                </button>
              )}
              <RowButtons state={state} rows={selected} connection={connection} />
            </div>
          )}
          <ul class="rows records">
            {rows.map((row) => (
              <li key={row.id} class={canSelect ? 'selectable' : undefined}>
                {canSelect && (
                  <input
                    type="checkbox"
                    aria-label={`Select row ${row.id}`}
                    checked={ids.has(row.id)}
                    onChange={({ currentTarget }) => toggle([row], currentTarget.checked)}
                  />
                )}
                <RowSummary row={row} connection={connection} />
              </li>
            ))}
          </ul>
        </>
      )}
    </LiveList>
  );
}
