import type { MessageState } from '../store/status-store.js';
import type { SagaRecord } from '../views.js';

// The page and the command both say these sentences, so this file imports no code.

/** `retry` and `discard` take stuck messages, and `cancel` takes scheduled ones. */
export type OutboxVerb = 'retry' | 'discard' | 'cancel';

/** What can be done to a row in each state. A waiting message may be on its way to the broker, so it has no verb. */
export const OUTBOX_VERBS: Record<MessageState, readonly OutboxVerb[]> = {
  waiting: [],
  stuck: ['retry', 'discard'],
  scheduled: ['cancel'],
};

/** What became of each row of a bulk action, by id. */
export interface OutboxOutcome {
  readonly done: readonly string[];
  /** No message in the verb's state had these ids. */
  readonly missing: readonly string[];
  /** Set when the action failed or was stopped. The `unknown` rows may have been changed, and the `untouched` ones were not tried. */
  readonly failure?: {
    /** Missing when an operator has stopped it. */
    readonly error?: string;
    readonly unknown: readonly string[];
    readonly untouched: readonly string[];
  };
}

/** The relay may have read a stuck message before it was deleted, and nothing can call that try back. */
export const MAY_STILL_ARRIVE = 'A try that was already under way may still deliver a discarded message.';

export const isSagaTimeout = ({ scheduleId }: { readonly scheduleId: string | null }): boolean =>
  scheduleId?.startsWith('saga ') ?? false;

export const NEVER_TIMES_OUT =
  'A saga whose timeout is cancelled keeps running and never times out; to end it, abort the saga.';

const NOT_STUCK = 'no longer stuck: sent meanwhile, or discarded by someone else';
const WORDS: Record<OutboxVerb, { done: (messages: string) => string; missing: string }> = {
  retry: { done: (messages) => `The relay will try ${messages} now.`, missing: NOT_STUCK },
  discard: { done: (messages) => `Discarded ${messages}. ${MAY_STILL_ARRIVE}`, missing: NOT_STUCK },
  cancel: {
    done: (messages) => `Cancelled ${messages}, which will never be sent.`,
    missing:
      'not cancelled, being no longer scheduled: due and perhaps sent, replaced, or cancelled by someone else',
  },
};

const NAMED_IDS = 5;

export function outcomeSentences(verb: OutboxVerb, { done, missing, failure }: OutboxOutcome): string[] {
  const messages = ({ length }: readonly string[]): string => `${length} message${length === 1 ? '' : 's'}`;
  const were = (ids: readonly string[]): string => `${messages(ids)} ${ids.length === 1 ? 'was' : 'were'}`;
  const named = (ids: readonly string[]): string =>
    ids.slice(0, NAMED_IDS).join(', ') + (ids.length > NAMED_IDS ? ', and more' : '');
  const { unknown = [], untouched = [] } = failure ?? {};
  const sentences: [readonly string[], string][] = [
    [done, WORDS[verb].done(messages(done))],
    [missing, `${were(missing)} ${WORDS[verb].missing} (${named(missing)}).`],
    [unknown, `It is not known what became of ${messages(unknown)} (${named(unknown)}).`],
    [untouched, `${were(untouched)} not touched.`],
  ];
  return sentences.flatMap(([ids, sentence]) => (ids.length > 0 ? sentence : []));
}

/** `changed` means that a step has run since the operator looked. */
export type AbortResult = 'aborted' | 'changed' | 'completed' | 'missing';

export const NOT_ABORTED: Record<Exclude<AbortResult, 'aborted'>, string> = {
  changed: 'The saga was not aborted, since a step has changed it meanwhile; look at it again',
  completed: 'The saga has already ended, so nothing was changed',
  missing: 'No saga has this key',
};

/** How a completed saga ended, in a few words. Release 0.2.0 did not record it. */
export function endingOf({ endedBy }: Pick<SagaRecord, 'endedBy'>): string {
  if (!endedBy) return 'ended, not known how';
  if (endedBy.kind === 'step') return `completed by ${endedBy.event}`;
  return endedBy.kind === 'timeout' ? `timed out: ${endedBy.timeout}` : 'aborted';
}
