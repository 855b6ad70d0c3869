import type { VNode } from 'preact';
import { useEffect, useRef, useState } from 'preact/hooks';
import type { RunningWrite } from '../lib/operations/dashboard/protocol.js';
import { ActionDialog, type Ending } from './actions/action-dialog.js';
import type { Action } from './actions/action.js';
import { stopAction } from './actions/consumer-actions.js';
import { Callout, Placeholder, ProgressBar } from './components/feedback.js';
import { TopBar } from './components/top-bar.js';
import { useAddress } from './data/address.js';
import { DashboardContext } from './data/dashboard-context.js';
import { type Polled, useOverview } from './data/use-overview.js';
import { clockTime, number, sentence } from './format.js';
import { CurrentView } from './views/current-view.js';
import { SignInView } from './views/sign-in.js';

/** The tab's title counts the problems, so that a tab in the background still tells. */
function titleOf({ snapshot, error }: Polled, place: string | undefined): string {
  const problems = snapshot?.concerns.filter(({ severity }) => severity === 'critical').length ?? 0;
  const mark = error ? '(?) ' : problems > 0 ? `(${problems}) ` : '';
  return mark + [place, snapshot?.overview.title, 'Warren'].filter(Boolean).join(' · ');
}

function FirstLoad({ error }: Polled): VNode {
  return (
    <div class="card">
      <h1 class="unseen">Warren</h1>
      {error ? (
        <Placeholder tone="critical" title="The dashboard cannot get its data">
          {sentence(error.message)} Check that the app is running. The page keeps trying.
        </Placeholder>
      ) : (
        <div class="placeholder">
          <ProgressBar label="Counting messages" />
        </div>
      )}
    </div>
  );
}

function RunningNotice({ write, onStop }: { write: RunningWrite; onStop: () => void }): VNode {
  return (
    <Callout
      title={`${write.by} is running ${write.verb === 'edit' ? 'an' : 'a'} ${write.verb} on ${write.queue}`}
      button={<button onClick={onStop}>Stop it</button>}
    >
      {number(write.read)} of {number(write.total)} parked messages checked. They cannot be read until it
      ends.
    </Callout>
  );
}

export function App(): VNode {
  const address = useAddress();
  const { snapshot, error, refresh } = useOverview();
  const [action, propose] = useState<Action>();
  const [writes, setWrites] = useState(0);
  const main = useRef<HTMLElement>(null);
  const place = JSON.stringify(address);
  const lastPlace = useRef(place);
  const isRefused = error?.code === 'UNAUTHORIZED';

  useEffect(() => void (document.title = titleOf({ snapshot, error }, address.path[1] ?? address.path[0])));
  useEffect(() => {
    // The address may have brought a new token.
    if (isRefused) refresh();
    if (lastPlace.current === place) return;
    lastPlace.current = place;
    // The link that had the focus has gone with its view.
    main.current?.focus({ preventScroll: true });
    scrollTo(0, 0);
  }, [address]);

  const ended = (ending: Ending): void => {
    propose(undefined);
    if (ending === 'cancelled' || action?.kind === 'read') return;
    refresh();
    // A failed edit changes nothing, and reading again would throw the operator's text away.
    if (ending === 'failed' && action?.isAtomic) return;
    const outdate = (): void => setWrites(writes + 1);
    if (ending !== 'done' || action?.thenGoTo === undefined || action.thenGoTo === location.hash)
      return outdate();
    addEventListener('hashchange', outdate, { once: true });
    location.replace(action.thenGoTo);
  };

  return (
    <>
      <TopBar overview={isRefused ? undefined : snapshot?.overview} section={address.path[0]} />
      <main ref={main} tabIndex={-1} class="stack">
        {isRefused && <SignInView onToken={refresh} />}
        {!isRefused && !snapshot && <FirstLoad error={error} />}
        {!isRefused && snapshot && (
          <DashboardContext.Provider value={{ ...snapshot, propose, writes }}>
            {error && (
              <Callout tone="critical" title={`Not updated since ${clockTime(snapshot.receivedAt)}`}>
                {sentence(error.message)} Check that{' '}
                {snapshot.instances.length > 0 ? 'the app' : 'warren dashboard'} is running. The page keeps
                trying.
              </Callout>
            )}
            {!action &&
              snapshot.overview.running.map((write) => (
                <RunningNotice
                  key={write.id}
                  write={write}
                  onStop={() => propose(stopAction(write, snapshot.instances.length))}
                />
              ))}
            <CurrentView address={address} isStale={error !== undefined} />
          </DashboardContext.Provider>
        )}
      </main>
      {action && <ActionDialog action={action} onClose={ended} />}
    </>
  );
}
