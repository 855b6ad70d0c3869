import type { ComponentChildren, VNode } from 'preact';
import { useRef, useState } from 'preact/hooks';
import { PAGE_SIZE } from '../../../lib/operations/dashboard/protocol.js';
import type { Cursor } from '../../../lib/persistence/store/status-store.js';
import { Callout, Placeholder, ProgressBar } from '../../components/feedback.js';
import { call, type Params } from '../../data/api.js';
import { type Listed, type Live, readRows, useLive } from '../../data/use-live.js';
import { clockTime, number, sentence } from '../../format.js';

export const DATABASE_AWAY = 'The database cannot be asked';

const STALE_MS = 15_000;

const FAILURE_TITLES: Record<string, string> = {
  DATABASE: DATABASE_AWAY,
  NO_ANSWER: "The dashboard's server cannot be asked",
};

/** Shows what was read. After a failure it names the part that is away, and says how old the rest is. */
export function LiveResult<T>({
  live: { answer, error, checked },
  children,
}: {
  live: Live<T>;
  children: (value: T) => ComponentChildren;
}): VNode {
  const title = FAILURE_TITLES[error?.code ?? ''] ?? 'This cannot be read';
  const isFinal = error?.code === 'UNAUTHORIZED';
  const cause = error && sentence(error.message) + (isFinal ? '' : ' The page keeps trying.');
  if (answer)
    return (
      <>
        {error && (
          <Callout tone="critical" title={title}>
            {cause} What follows is from {clockTime(answer.readAt)}.
          </Callout>
        )}
        {children(answer.value)}
        {!error && Date.now() - answer.readAt > STALE_MS && (
          <p class="card-footer muted small">
            This was read at {clockTime(answer.readAt)}. A slow read is repeated less often.
          </p>
        )}
      </>
    );
  return error ? (
    <Placeholder tone="critical" title={title}>
      {cause}
    </Placeholder>
  ) : (
    <div class="placeholder">
      <ProgressBar label={checked ? `${number(checked)} checked so far` : 'Loading'} />
    </div>
  );
}

interface ListProps<Row> {
  readonly name: string;
  readonly params: Params;
  readonly empty: VNode;
  readonly children: (rows: readonly Listed<Row>[], hasOtherPages: boolean) => ComponentChildren;
}

/** A live list in pages. A page starts behind a row, so it skips none when earlier rows leave. Give it a `key` for its `params`. */
export function LiveList<Row>({ name, params, empty, children }: ListProps<Row>): VNode {
  const [starts, setStarts] = useState<Cursor[]>([]);
  const after = starts.at(-1);
  const live = useLive([name, params, after], (...watch) =>
    readRows<Row>(name, params, { count: PAGE_SIZE + 1, after }, ...watch),
  );
  const found = live.answer?.value ?? [];
  const next = found.length > PAGE_SIZE ? found[PAGE_SIZE - 1]!.cursor : undefined;
  const hasOtherPages = Boolean(after ?? next);
  const wasPaged = useRef(false);
  if (live.answer) wasPaged.current = hasOtherPages;
  const none = after ? <Placeholder title="Nothing is left on this page" /> : empty;
  // The buttons stay while a page loads, and are never `disabled`, so that they keep the focus.
  return (
    <>
      <LiveResult live={live}>
        {(rows) => (rows.length === 0 ? none : children(rows.slice(0, PAGE_SIZE), hasOtherPages))}
      </LiveResult>
      {(hasOtherPages || wasPaged.current) && (
        <div class="card-footer">
          <span class="grow muted">Page {number(starts.length + 1)}</span>
          <button aria-disabled={!after} onClick={() => setStarts(starts.slice(0, -1))}>
            Previous
          </button>
          <button aria-disabled={!next} onClick={() => next && setStarts([...starts, next])}>
            Next
          </button>
        </div>
      )}
    </>
  );
}

/** What a masked value is with its secrets, once the operator has asked. Each read is logged, so it is made only when `revision` changes. */
export function useSecrets<T extends { readonly isMasked: boolean }>(
  name: string,
  params: Params,
  masked: T,
  revision: string,
): [shown: T, notice: VNode | false] {
  const [isWanted, setWanted] = useState(false);
  const read = async (): Promise<T | null> =>
    isWanted ? call('GET', name, { ...params, reveal: true }) : null;
  const { answer, error } = useLive([name, params, revision, isWanted], read, false);
  const notice = masked.isMasked && (
    <Callout
      title={answer?.value ? 'Secrets are shown' : 'Secrets are masked'}
      button={<button onClick={() => setWanted(!isWanted)}>{isWanted ? 'Mask them' : 'Show them'}</button>}
    >
      {error && sentence(error.message)}
    </Callout>
  );
  return [answer?.value ?? masked, notice];
}
