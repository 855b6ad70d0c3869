import type { ConsumerStatus } from '../../lib/consuming/pipeline/stage.js';
import type { RunningWrite } from '../../lib/operations/dashboard/protocol.js';
import type { RecurringJobStatus, StuckMessage } from '../../lib/persistence/views.js';
import { call } from '../data/api.js';
import { destinationOf } from '../format.js';
import type { Action } from './action.js';

const posting = (name: string, params: Record<string, string>, done: string) => async (): Promise<string> => {
  await call('POST', name, params);
  return done;
};

export function consumerAction(
  { queue, state }: ConsumerStatus,
  connection: string,
  instance: string | undefined,
): Action {
  const common = {
    kind: 'write',
    facts: [
      ['Queue', queue],
      ['Instance', instance],
    ],
  } as const;
  return state === 'paused'
    ? {
        ...common,
        question: 'Resume on this instance?',
        button: 'Resume',
        consequence: 'Only this instance is affected. It takes messages from the queue again.',
        run: posting('resume', { connection, queue }, 'Resumed on this instance.'),
      }
    : {
        ...common,
        question: 'Pause on this instance?',
        button: 'Pause',
        consequence:
          'Other instances keep consuming. Running handlers finish, and the pause ends when this process restarts.',
        run: posting('pause', { connection, queue }, 'Paused on this instance.'),
      };
}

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

export const stopAction = ({ id, verb, queue, by }: RunningWrite): Action => ({
  kind: 'write',
  question: `Stop this ${verb}?`,
  button: `Stop the ${verb}`,
  facts: [
    ['Queue', queue],
    ['Started by', by],
  ],
  consequence: 'What it has done stays done. The other messages stay parked.',
  run: posting('stop', { id }, 'It is stopping.'),
});
