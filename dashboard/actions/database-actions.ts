import { MAX_CHANGED } from '../../lib/operations/dashboard/database-protocol.js';
import {
  isSagaTimeout,
  MAY_STILL_ARRIVE,
  NEVER_TIMES_OUT,
  type OutboxOutcome,
  type OutboxVerb,
  outcomeSentences,
} from '../../lib/persistence/browsing/outcomes.js';
import type { ShownRow, ShownSaga } from '../../lib/persistence/browsing/shown-rows.js';
import type { RecurringJobStatus } from '../../lib/persistence/views.js';
import { ApiError, asApiError, call, type Watcher } from '../data/api.js';
import { counted, destinationOf, sentence } from '../format.js';
import type { Action } from './action.js';

export const VERB_LABELS: Record<OutboxVerb, string> = {
  retry: 'Retry',
  discard: 'Discard',
  cancel: 'Cancel',
};

const CONSEQUENCES: Record<OutboxVerb, string> = {
  retry: 'The relay tries at once, instead of after its backoff.',
  discard: `No further try is made, and later messages with the same key go on. ${MAY_STILL_ARRIVE} This cannot be undone.`,
  cancel: 'A message that is still scheduled is never sent. This cannot be undone.',
};

/** A stop takes effect between two requests, so that it is known what became of every row. */
async function change(
  verb: OutboxVerb,
  ids: readonly string[],
  connection: string,
  { signal, onProgress }: Watcher,
): Promise<OutboxOutcome> {
  const [done, missing]: [string[], string[]] = [[], []];
  for (let start = 0; start < ids.length; start += MAX_CHANGED) {
    if (signal.aborted) return { done, missing, failure: { unknown: [], untouched: ids.slice(start) } };
    onProgress({ read: start, total: ids.length });
    const part = ids.slice(start, start + MAX_CHANGED);
    const { failure, ...outcome } = await call<OutboxOutcome>('POST', `outbox-${verb}`, {
      connection,
      ids: part,
    }).catch((thrown: unknown): OutboxOutcome => {
      const { isRefusal, message: error } = asApiError(thrown);
      const [unknown, untouched] = isRefusal ? [[], part] : [part, []];
      return { done: [], missing: [], failure: { error, unknown, untouched } };
    });
    done.push(...outcome.done);
    missing.push(...outcome.missing);
    if (failure)
      return {
        done,
        missing,
        failure: { ...failure, untouched: [...failure.untouched, ...ids.slice(start + MAX_CHANGED)] },
      };
  }
  return { done, missing };
}

const NAMED_DESTINATIONS = 3;

export type ChosenRow = Pick<ShownRow, 'id' | 'exchange' | 'routingKey' | 'key' | 'scheduleId'>;

/** Acts on these rows and on no others, whatever has joined their list since. */
export function rowsAction(verb: OutboxVerb, rows: readonly ChosenRow[], connection: string): Action {
  const what = `${VERB_LABELS[verb]} ${counted(rows.length, 'message')}`;
  const only = rows.length === 1 ? rows[0] : undefined;
  const destinations = [...new Set(rows.map(destinationOf))];
  const further = destinations.length - NAMED_DESTINATIONS;
  return {
    kind: verb === 'retry' ? 'write' : 'destructive',
    question: `${what}?`,
    button: what,
    facts: [
      ['Row', only?.id],
      [
        'Destination',
        destinations.slice(0, NAMED_DESTINATIONS).join(', ') + (further > 0 ? `, and ${further} more` : ''),
      ],
      ['Key', only?.key ?? undefined],
      ['Schedule id', only?.scheduleId ?? undefined],
    ],
    consequence: CONSEQUENCES[verb] + (rows.some(isSagaTimeout) ? ` ${NEVER_TIMES_OUT}` : ''),
    isStoppable: rows.length > MAX_CHANGED,
    async run(watcher) {
      const outcome = await change(
        verb,
        rows.map(({ id }) => id),
        connection,
        watcher,
      );
      const text = outcomeSentences(verb, outcome).join(' ');
      if (outcome.failure?.error) throw new ApiError('FAILED', `${sentence(outcome.failure.error)} ${text}`);
      return outcome.done.length < rows.length ? { text, tone: 'warning' } : text;
    },
  };
}

export const abortAction = (
  { owner, name, key, revision }: Pick<ShownSaga, 'owner' | 'name' | 'key' | 'revision'>,
  connection: string,
): Action => ({
  kind: 'destructive',
  question: 'Abort this saga?',
  button: 'Abort the saga',
  facts: [
    ['Saga', name],
    ['Key', key],
  ],
  reasonLabel: 'Reason, which is kept with the saga',
  consequence:
    'It ends now, and its timeouts are cancelled. None of its methods runs, so nothing is compensated. This cannot be undone.',
  run: (_, { reason }) =>
    call('POST', 'saga-abort', { connection, owner, name, key, revision, reason }).then(
      () => 'The saga was aborted.',
    ),
});

export const triggerAction = ({ name, cron, timeZone }: RecurringJobStatus, connection: string): Action => ({
  kind: 'write',
  question: 'Run this job now?',
  button: 'Run now',
  facts: [
    ['Job', name],
    ['Schedule', `${cron} (${timeZone})`],
  ],
  consequence: 'One more run starts, after any that is under way. The schedule stays as it is.',
  run: () =>
    call('POST', 'recurring-trigger', { connection, job: name }).then(() => 'The run is on its way.'),
});
