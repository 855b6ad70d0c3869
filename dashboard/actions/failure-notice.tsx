import type { VNode } from 'preact';
import { Callout } from '../components/feedback.js';
import type { ApiError, Progress } from '../data/api.js';
import { number, sentence } from '../format.js';
import type { Action } from './action.js';

interface Props {
  readonly error: ApiError;
  readonly action: Action;
  /** The last that the server reported. */
  readonly progress: Progress | undefined;
  readonly wasStopped: boolean;
}

/** Says what is known of an action that did not succeed, and what is not. */
export function FailureNotice({ error, action, progress, wasStopped }: Props): VNode {
  const isStop = error.code === 'ABORTED' || (wasStopped && error.isUnanswered);
  const why = isStop && error.isUnanswered ? '' : `${sentence(error.message)} `;
  if (action.kind !== 'read' && error.isUnanswered) {
    const { read = 0, total = 0 } = progress ?? {};
    const known =
      read > 0 && action.isStoppable ? `It had checked ${number(read)} of ${number(total)}. ` : '';
    return (
      <Callout
        tone="warning"
        title={isStop ? 'Stopped, with no word on how far it came' : 'The outcome is not known'}
      >
        {why +
          known +
          (action.ifUnanswered ?? 'It may or may not have been done. Look before you try again.')}
      </Callout>
    );
  }
  const title = isStop ? 'Stopped' : error.isRefusal ? 'Nothing was done' : 'It did not finish';
  const rest =
    action.kind === 'read'
      ? 'No file was saved.'
      : isStop
        ? 'It has left the rest as it was.'
        : error.isRefusal
          ? ''
          : action.ifUnfinished;
  return (
    <Callout tone={isStop ? 'warning' : 'critical'} title={title}>
      {why + (rest ?? '')}
    </Callout>
  );
}
