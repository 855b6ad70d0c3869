import type { ConsumerStatus } from '../../lib/consuming/pipeline/stage.js';
import type { RunningWrite } from '../../lib/operations/dashboard/protocol.js';
import type { RecurringJobStatus, StuckMessage } from '../../lib/persistence/views.js';
import { call } from '../data/api.js';
import { destinationOf, pauseText } from '../format.js';
import type { Action } from './action.js';

const posting = (name: string, params: Record<string, string>, done: string) => async (): Promise<string> => {
  await call('POST', name, params);
  return done;
};

/** Pause is the stored one, unless the consumer cannot follow that. Resume ends whichever pause the row shows. */
export function consumerAction(
  consumer: ConsumerStatus,
  connection: string,
  instance: string | undefined,
): Action {
  const { queue, state, pausedEverywhere, ignoresPause } = consumer;
  if (pausedEverywhere)
    return {
      kind: 'write',
      question: 'Resume on every instance?',
      button: 'Resume',
      facts: [
        ['Queue', queue],
        ['Paused', pauseText(pausedEverywhere)],
      ],
      consequence: 'Every instance takes messages from the queue again within five seconds.',
      run: posting('resume', { connection, queue }, 'Resumed on every instance.'),
    };
  if (state !== 'paused' && !ignoresPause)
    return {
      kind: 'write',
      question: 'Pause on every instance?',
      button: 'Pause',
      facts: [['Queue', queue]],
      takesReason: true,
      consequence:
        'Every instance stops within five seconds. Running handlers finish, and the pause lasts through restarts until someone resumes.',
      run: (_, { reason }) =>
        posting('pause', { connection, queue, ...(reason && { reason }) }, 'Paused on every instance.')(),
    };
  const here = { connection, queue, here: instance ?? '' };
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
        run: posting('resume', here, 'Resumed on this instance.'),
      }
    : {
        ...common,
        question: 'Pause on this instance?',
        button: 'Pause',
        consequence: `Other instances keep consuming, and the pause ends when this process restarts. It cannot be stored: ${ignoresPause}.`,
        run: posting('pause', here, 'Paused on this instance.'),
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
