import type { ComponentChildren, VNode } from 'preact';
import { type Chosen, deleteAction, exportAction, replayAction } from '../actions/parked-actions.js';
import { linkToQueue } from '../data/address.js';
import { useDashboard } from '../data/dashboard-context.js';
import type { Queue } from '../data/depth-history.js';
import type { Scan } from '../data/use-scan.js';
import { counted, number, sentence } from '../format.js';
import { Callout, Placeholder, ProgressBar, Time } from './feedback.js';
import { Card } from './sections.js';

export const NothingParked = (): VNode => (
  <Card>
    <Placeholder tone="ok" title="Nothing is parked">
      A message appears here when it has used up its attempts, or cannot be read.
    </Placeholder>
  </Card>
);

/** Stands in for messages that a link or a search names, and that the poison queue does not hold. */
export function NotParked({ title, queue }: { title: string; queue: Queue }): VNode {
  const link = (
    <a class="button" href={linkToQueue(queue, ['parked'])}>
      See what is parked
    </a>
  );
  return (
    <Placeholder title={title} button={link}>
      Someone may have replayed or deleted it.
    </Placeholder>
  );
}

/** Shows what a read of a poison queue gave, or else where the read stands. */
export function ScanResult<T>({
  scan,
  queue,
  children,
}: {
  scan: Scan<T>;
  queue: Queue;
  children: (value: T) => ComponentChildren;
}): VNode {
  const { state, value, isOutdated, read, stop } = scan;
  if (state.phase === 'absent') return <NothingParked />;
  const isEmpty = state.phase === 'read' && state.total === 0;
  const again = <button onClick={read}>Read again</button>;
  const progress = state.phase === 'reading' && (
    <>
      <ProgressBar
        label={state.progress?.total === 0 ? 'Waiting for its turn at the poison queue' : 'Reading'}
        progress={state.progress}
      />
      <button onClick={stop}>Stop</button>
    </>
  );
  if (value !== undefined) {
    return (
      <>
        {progress && <div class="reading">{progress}</div>}
        {state.phase === 'stopped' && (
          <Callout tone="warning" title="Stopped, so this is only a part" button={again}>
            {number(state.progress?.read ?? 0)} of {number(state.progress?.total ?? 0)} parked messages were
            checked.
          </Callout>
        )}
        {state.phase === 'read' && !isEmpty && (
          <div class="reading">
            <p class="grow small" role="status">
              {isOutdated ? (
                <span class="warning">
                  The poison queue held {number(state.total)} at this read, and now holds{' '}
                  {number(queue.parked)}.
                </span>
              ) : (
                <span class="muted">Reading disturbs a poison queue, so this does not update by itself.</span>
              )}
            </p>
            <span class="muted small wide-only">
              Read <Time at={state.readAt} />
            </span>
            {again}
          </div>
        )}
        {children(value)}
      </>
    );
  }
  return (
    <Card>
      {state.phase === 'idle' && (
        <Placeholder
          title={`${counted(queue.parked ?? 0, 'parked message')}, not read yet`}
          button={
            <button class="primary" onClick={read}>
              Read them
            </button>
          }
        >
          RabbitMQ cannot peek, so every message is taken and put back. None is lost, but a large queue takes
          a while, and others must wait.
        </Placeholder>
      )}
      {progress && <div class="placeholder">{progress}</div>}
      {state.phase === 'failed' && (
        <Placeholder
          tone="critical"
          title="The parked messages cannot be read now"
          button={<button onClick={read}>Try again</button>}
        >
          {sentence(state.error.message)}
        </Placeholder>
      )}
    </Card>
  );
}

interface ButtonsProps {
  readonly chosen: Chosen;
  /** Follows each verb, as in "Replay all". */
  readonly suffix?: string;
  /** The buttons of a view's heading stand out more than those of a row. */
  readonly isMain?: boolean;
  readonly children?: ComponentChildren;
}

export function ParkedButtons({ chosen, suffix = '', isMain, children }: ButtonsProps): VNode | null {
  const { overview, propose } = useDashboard();
  // A read names its messages when it has ended.
  if (chosen.fingerprints.length === 0) return null;
  return (
    <div
      class="buttons"
      role="group"
      aria-label={`Actions on ${counted(chosen.fingerprints.length, 'message')}`}
    >
      {!overview.readOnly && (
        <button class={isMain ? 'primary' : undefined} onClick={() => propose(replayAction(chosen))}>
          Replay{suffix}
        </button>
      )}
      {children}
      <button onClick={() => propose(exportAction(chosen))}>Export{suffix}</button>
      {!overview.readOnly && (
        <button class="risky" onClick={() => propose(deleteAction(chosen))}>
          Delete{suffix}
        </button>
      )}
    </div>
  );
}
