import type { RecurringJobStatus, StuckMessage } from '../../lib/persistence/views.js';
import { call } from '../data/api.js';
import { destinationOf } from '../format.js';
import type { Action } from './action.js';

const posting = (name: string, params: Record<string, string>, done: string) => async (): Promise<string> => {
  await call('POST', name, params);
  return done;
};

const rowFacts = (row: StuckMessage): Action['facts'] => [
  ['Row', row.id],
  ['Destination', destinationOf(row)],
  ['Key', row.key ?? undefined],
];

export const retryRowAction = (row: StuckMessage, connection: string): Action => ({
  kind: 'write',
  question: 'Retry 1 message now?',
  button: 'Retry now',
  facts: rowFacts(row),
  consequence: 'The relay tries it at once, instead of after its backoff.',
  run: posting('outbox-retry', { connection, id: row.id }, 'The relay will try it now.'),
});

export const discardRowAction = (row: StuckMessage, connection: string): Action => ({
  kind: 'destructive',
  question: 'Discard 1 message?',
  button: 'Discard 1 message',
  facts: rowFacts(row),
  consequence: 'It is never sent, and the later messages with its key go on. This cannot be undone.',
  run: posting('outbox-discard', { connection, id: row.id }, 'Discarded 1 message.'),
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
  run: posting('recurring-trigger', { connection, job: name }, 'The run is on its way.'),
});
