import type { StoredPause } from '../../lib/broker/topology/pause-store.js';
import type { RunningWrite } from '../../lib/operations/dashboard/protocol.js';
import { asApiError, call, type Params } from '../data/api.js';
import type { Consumer } from '../data/snapshot.js';
import { pauseText } from '../format.js';
import type { Action, Shortfall } from './action.js';

const MAX_TRIES = 30;

// The reply tells only what the broker has stored. An older release, or another client, does not follow that.
const PAUSED =
  'The pause is stored. Instances follow it within five seconds, and this page shows any consumer that stays.';
const RESUMED =
  'The stored pause has ended. Instances follow within five seconds, unless one has a pause of its own.';

/** A balancer may choose an instance that refuses with the code `elsewhere`, and then the request is sent again. */
async function post(
  name: string,
  params: Params,
  done: string,
  elsewhere?: string,
): Promise<string | Shortfall> {
  for (let tries = 1; ; tries++) {
    try {
      const { earlier } = await call<{ earlier?: StoredPause }>('POST', name, params);
      if (!earlier) return done;
      const text = `The queue was paused already ${pauseText(earlier)}. That pause stands, and yours is not stored.`;
      return { text, tone: 'warning' };
    } catch (error) {
      if (asApiError(error).code !== elsewhere || tries === MAX_TRIES) throw error;
    }
  }
}

/** Stores a pause for every instance, or ends `pause`. With `isPartial`, some instances do not have the queue. */
export function storedPauseAction(
  { connection, queue }: Consumer,
  pause: StoredPause | undefined,
  isPartial: boolean,
): Action {
  const elsewhere = isPartial ? 'NOT_FOUND' : undefined;
  if (pause)
    return {
      kind: 'write',
      question: 'Resume on every instance?',
      button: 'Resume',
      facts: [
        ['Queue', queue],
        ['Paused', pauseText(pause)],
      ],
      consequence: 'Every instance takes messages from the queue again within five seconds.',
      run: () => post('resume', { connection, queue }, RESUMED, elsewhere),
    };
  return {
    kind: 'write',
    question: 'Pause on every instance?',
    button: 'Pause',
    facts: [['Queue', queue]],
    reasonLabel: 'Reason, for whoever finds it paused',
    consequence:
      'Every instance stops within five seconds. Running handlers finish, and the pause lasts through restarts until someone resumes.',
    run: (_, { reason }) =>
      post('pause', { connection, queue, ...(reason && { reason }) }, PAUSED, elsewhere),
  };
}

/** Ends one instance's own pause, or pauses a consumer that cannot follow a stored one. */
export function ownPauseAction({ connection, queue, instance, state, ignoresPause }: Consumer): Action {
  const [verb, button] = state === 'paused' ? ['resume', 'Resume'] : ['pause', 'Pause'];
  return {
    kind: 'write',
    question: `${button} on this instance?`,
    button,
    facts: [
      ['Queue', queue],
      ['Instance', instance],
    ],
    consequence:
      state === 'paused'
        ? 'Only this instance is affected. It takes messages from the queue again.'
        : `Other instances keep consuming, and the pause ends when this process restarts. It cannot be stored: ${ignoresPause}.`,
    run: () =>
      post(verb, { connection, queue, here: instance }, `${button}d on ${instance}.`, 'OTHER_INSTANCE'),
  };
}

export const stopAction = ({ id, verb, queue, by }: RunningWrite, instances: number): Action => ({
  kind: 'write',
  question: `Stop this ${verb}?`,
  button: `Stop the ${verb}`,
  facts: [
    ['Queue', queue],
    ['Started by', by],
  ],
  consequence: 'What it has done stays done. The other messages stay parked.',
  run: () => post('stop', { id }, 'It is stopping.', instances > 1 ? 'NOT_FOUND' : undefined),
});
