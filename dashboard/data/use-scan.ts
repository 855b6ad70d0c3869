import { useEffect, useRef, useState } from 'preact/hooks';
import { type ApiError, asApiError, operate, type Params, type Progress } from './api.js';
import { useDashboard } from './dashboard-context.js';
import { keyOf, type Queue } from './depth-history.js';

/** What a read has found the poison queue to hold, and what the polled count said at that moment. */
interface Read {
  readonly readAt: number;
  readonly total: number;
  readonly polled: number | null;
}

export type ScanState<T> =
  | { readonly phase: 'idle' }
  | { readonly phase: 'reading' | 'stopped'; readonly progress?: Progress; readonly value?: T }
  | { readonly phase: 'failed'; readonly error: ApiError }
  | ({ readonly phase: 'absent' } & Read)
  | ({ readonly phase: 'read'; readonly value: T } & Read);

export interface Scan<T> {
  readonly state: ScanState<T>;
  /** The result, or as much of it as has come. */
  readonly value: T | undefined;
  /** Whether the queue's count has changed since the read. */
  readonly isOutdated: boolean;
  readonly read: () => void;
  readonly stop: () => void;
}

/** Opening a view is a request to read a poison queue up to this size. A larger one needs a click of its own. */
const READ_UNASKED = 2000;
/** Each may name many thousands of messages. */
const MAX_KEPT = 10;
/** After a replay that fails again, the count is the same and the messages are not. So a small queue's read expires. */
const KEPT_MS = 30_000;
/** How far the polled count may be behind a read. The management API's counts are seconds old. */
const COUNT_LAG_MS = 10_000;

/** Going back to a view must not disturb its queue again. */
const kept = new Map<string, ScanState<unknown>>();
const agreed = new Set<string>();

const keyFor = (writes: number, queue: Queue, name: string, params: Params): string =>
  JSON.stringify([writes, keyOf(queue), name, params]);

/** Stores what another read has shown already, such as one message of a list. */
export function keepScan(
  writes: number,
  queue: Queue,
  name: string,
  params: Params,
  state: ScanState<unknown>,
): void {
  kept.set(keyFor(writes, queue, name, params), state);
  for (const key of kept.keys()) if (kept.size > MAX_KEPT) kept.delete(key);
}

/** The operator has asked for a read of this queue by other means, such as a search. */
export const agreeToRead = (writes: number, queue: Queue): void =>
  void agreed.add(`${writes} ${keyOf(queue)}`);

function hasChanged(state: ScanState<unknown>, { parked }: Queue, polledAt: number): boolean {
  if (!('readAt' in state) || parked === null || parked === state.total) return false;
  return parked !== state.polled || polledAt > state.readAt + COUNT_LAG_MS;
}

/**
 * Reads a poison queue when a view opens, and when the operator asks. Rows must not move under the pointer, so a change of
 * the count starts a read only where the view has nothing to show.
 */
export function useScan<T>(queue: Queue, name: string, params: Params = {}): Scan<T> {
  const { writes, receivedAt } = useDashboard();
  const key = keyFor(writes, queue, name, params);
  const agreement = `${writes} ${keyOf(queue)}`;
  const isSmall = (queue.parked ?? 0) <= READ_UNASKED;
  const earlier = kept.get(key) as ScanState<T> | undefined;
  const isOld = earlier && 'readAt' in earlier && Date.now() > earlier.readAt + KEPT_MS;
  const first: ScanState<T> =
    earlier && !(isSmall && (isOld || hasChanged(earlier, queue, receivedAt)))
      ? earlier
      : { phase: isSmall || agreed.has(agreement) ? 'reading' : 'idle' };
  const [latest, setLatest] = useState<{ key: string; state: ScanState<T> }>();
  const state = latest?.key === key ? latest.state : first;
  const running = useRef<AbortController | undefined>(undefined);
  const polled = useRef(queue.parked);
  polled.current = queue.parked;

  const read = (): void => {
    running.current?.abort();
    const { signal } = (running.current = new AbortController());
    const show = (next: ScanState<T>): void => {
      if (!signal.aborted) setLatest({ key, state: next });
    };
    let total = 0;
    let partial: T | undefined;
    const onProgress = (progress: Progress): void => {
      total = progress.total;
      partial = (progress.partial as T | undefined) ?? partial;
      show({ phase: 'reading', progress, value: partial });
    };
    const ending = (): Read => ({ readAt: Date.now(), total, polled: polled.current });
    agreed.add(agreement);
    show({ phase: 'reading' });
    const { connection } = queue;
    operate<T>('GET', name, { ...params, connection, queue: queue.name }, { signal, onProgress }).then(
      (value) => {
        const whole = { phase: 'read', value, ...ending() } as const;
        if (!params.reveal) keepScan(writes, queue, name, params, whole);
        show(whole);
      },
      (thrown: unknown) => {
        const error = asApiError(thrown);
        // A poison queue is created for the first message that fails.
        show(
          error.code === 'NOT_FOUND' && !polled.current
            ? { phase: 'absent', ...ending() }
            : { phase: 'failed', error },
        );
      },
    );
  };
  const stop = (): void => {
    running.current?.abort();
    agreed.delete(agreement);
    const hasRows = state.phase === 'reading' && state.value !== undefined;
    setLatest({ key, state: hasRows ? { ...state, phase: 'stopped' } : { phase: 'idle' } });
  };

  useEffect(() => {
    if (first.phase === 'reading') read();
    else setLatest({ key, state: first });
    return () => running.current?.abort();
  }, [key]);
  const value = 'value' in state ? state.value : undefined;
  const isOutdated = hasChanged(state, queue, receivedAt);
  useEffect(() => {
    if (!isOutdated || !('total' in state) || (state.total > 0 && value !== null)) return;
    if (isSmall) read();
    else setLatest({ key, state: { phase: 'idle' } });
  }, [isOutdated]);
  return { state, value, isOutdated, read, stop };
}
