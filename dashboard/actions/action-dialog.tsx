import type { VNode } from 'preact';
import { useEffect, useLayoutEffect, useRef, useState } from 'preact/hooks';
import { Facts } from '../components/facts.js';
import { Callout, ProgressBar } from '../components/feedback.js';
import { type ApiError, asApiError, call, type Progress } from '../data/api.js';
import type { Action, Pace } from './action.js';
import { FailureNotice } from './failure-notice.js';

type Step =
  | { readonly name: 'confirm' }
  | { readonly name: 'running'; readonly progress?: Progress }
  | { readonly name: 'done'; readonly text: string; readonly tone: 'ok' | 'warning' }
  | { readonly name: 'failed'; readonly error: ApiError; readonly progress?: Progress };

const PACE_FIELDS = [
  ['ratePerSecond', 'Messages a second, at most', 'No limit'],
  ['maxDepth', 'Depth that the queue is known to hold', 'Not known'],
] as const;

export type Ending = 'cancelled' | 'done' | 'failed';

/** Takes an action from its confirmation, through its progress, to its outcome. */
export function ActionDialog({
  action,
  onClose,
}: {
  action: Action;
  onClose: (ending: Ending) => void;
}): VNode {
  const dialog = useRef<HTMLDialogElement>(null);
  const [step, setStep] = useState<Step>({ name: 'confirm' });
  const [pace, setPace] = useState<Pace>({});
  const [reason, setReason] = useState('');
  const [isStopping, setStopping] = useState(false);
  const [request] = useState(() => new AbortController());
  const isRunning = step.name === 'running';

  useLayoutEffect(() => {
    if (!dialog.current?.open) dialog.current?.showModal();
    dialog.current?.querySelector<HTMLElement>('[data-first]')?.focus();
  }, [step.name]);
  useEffect(() => {
    // Leaving the page stops the operation, so the browser asks first.
    const warn = (event: Event): void => event.preventDefault();
    if (isRunning) addEventListener('beforeunload', warn);
    return () => removeEventListener('beforeunload', warn);
  }, [isRunning]);

  const start = (event: Event): void => {
    event.preventDefault();
    if (step.name !== 'confirm') return;
    setStep({ name: 'running' });
    let last: Progress | undefined;
    const onProgress = (progress: Progress): void =>
      setStep({ name: 'running', progress: (last = progress) });
    action
      .run({ signal: request.signal, onProgress }, action.reasonLabel ? { reason: reason.trim() } : pace)
      .then(
        (done) =>
          setStep({ name: 'done', ...(typeof done === 'string' ? { text: done, tone: 'ok' } : done) }),
        (error: unknown) => setStep({ name: 'failed', error: asApiError(error), progress: last }),
      );
  };
  // Asking the server to stop gets us the tally. If another instance answers, dropping the request stops it too.
  const stop = (): void => {
    const id = step.name === 'running' && action.kind !== 'read' ? step.progress?.id : undefined;
    setStopping(true);
    if (id === undefined) request.abort();
    else call('POST', 'stop', { id }).catch(() => request.abort());
  };
  const closed = (): void => {
    // A browser lets a second press of Escape through, whatever the page says.
    if (step.name === 'running') dialog.current?.showModal();
    else onClose(step.name === 'confirm' ? 'cancelled' : step.name);
  };

  return (
    <dialog
      ref={dialog}
      aria-labelledby="question"
      onCancel={(event) => isRunning && event.preventDefault()}
      onClose={closed}
    >
      <form class="stack" onSubmit={start}>
        <h2 id="question">{step.name === 'confirm' ? action.question : action.question.slice(0, -1)}</h2>
        <Facts facts={action.facts} />
        {step.name === 'confirm' && <p>{action.consequence}</p>}
        {step.name === 'confirm' &&
          action.takesPace &&
          PACE_FIELDS.map(([name, label, placeholder]) => (
            <label key={name} class="field">
              {label}
              <input
                type="number"
                min="1"
                step="1"
                placeholder={placeholder}
                onInput={({ currentTarget: { value } }) =>
                  setPace({ ...pace, [name]: value === '' ? undefined : Number(value) })
                }
              />
            </label>
          ))}
        {step.name === 'confirm' && action.reasonLabel && (
          <label class="field">
            {action.reasonLabel}
            <input
              type="text"
              maxLength={500}
              onInput={({ currentTarget }) => setReason(currentTarget.value)}
            />
          </label>
        )}
        {step.name === 'running' && (
          <ProgressBar
            label={
              isStopping
                ? `Stopping${step.progress?.id ? ', and putting the rest back' : ''}`
                : step.progress?.total === 0
                  ? 'Waiting for its turn at the poison queue'
                  : 'Working'
            }
            progress={step.progress}
          />
        )}
        {step.name === 'done' && <Callout tone={step.tone} title={step.text} />}
        {step.name === 'failed' && (
          <FailureNotice
            error={step.error}
            progress={step.progress}
            action={action}
            wasStopped={isStopping}
          />
        )}
        <div class="buttons end">
          {isRunning ? (
            action.isStoppable && (
              <button
                key="stop"
                type="button"
                data-first
                aria-disabled={isStopping}
                onClick={() => isStopping || stop()}
              >
                Stop
              </button>
            )
          ) : (
            <button key="close" type="button" data-first onClick={() => dialog.current?.close()}>
              {step.name !== 'confirm' ? 'Close' : action.button.startsWith('Cancel') ? 'Keep' : 'Cancel'}
            </button>
          )}
          {step.name === 'confirm' && (
            <button class={action.kind === 'destructive' ? 'destructive' : 'primary'}>{action.button}</button>
          )}
        </div>
      </form>
    </dialog>
  );
}
