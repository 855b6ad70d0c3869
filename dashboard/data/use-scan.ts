import { useEffect, useRef, useState } from 'preact/hooks';
import { type ApiError, asApiError, operate, type Params, type Progress } from './api.js';
import { useDashboard } from './dashboard-context.js';
import { keyOf, type Queue } from './depth-history.js';

export type ScanState<T> =
  | { readonly phase: 'idle' }
  | { readonly phase: 'reading'; readonly progress?: Progress }
  | { readonly phase: 'failed'; readonly error: ApiError }
  | { readonly phase: 'read'; readonly value: T; readonly readAt: number };

export interface Scan<T> {
  readonly state: ScanState<T>;
  readonly read: () => void;
  readonly stop: () => void;
}

/** Opening a view is a request to read a poison queue up to this size. A larger one needs a click of its own. */
const READ_UNASKED = 2000;
const MAX_KEPT = 30;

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

/** Reads a poison queue when a view opens and when the operator asks. It never polls. */
export function useScan<T>(queue: Queue, name: string, params: Params = {}): Scan<T> {
  const { writes } = useDashboard();
  const key = keyFor(writes, queue, name, params);
  const agreement = `${writes} ${keyOf(queue)}`;
  const isWanted = (queue.parked ?? 0) <= READ_UNASKED || agreed.has(agreement);
  const first = (kept.get(key) as ScanState<T> | undefined) ?? { phase: isWanted ? 'reading' : 'idle' };
  const [latest, setLatest] = useState<{ key: string; state: ScanState<T> }>();
  const running = useRef<AbortController | undefined>(undefined);

  const read = (): void => {
    running.current?.abort();
    const { signal } = (running.current = new AbortController());
    const show = (state: ScanState<T>): void => {
      if (!signal.aborted) setLatest({ key, state });
    };
    agreed.add(agreement);
    show({ phase: 'reading' });
    const onProgress = (progress: Progress): void => show({ phase: 'reading', progress });
    operate<T>(
      'GET',
      name,
      { ...params, connection: queue.connection, queue: queue.name },
      { signal, onProgress },
    ).then(
      (value) => {
        const state = { phase: 'read', value, readAt: Date.now() } as const;
        if (!params.reveal) keepScan(writes, queue, name, params, state);
        show(state);
      },
      (error: unknown) => show({ phase: 'failed', error: asApiError(error) }),
    );
  };
  const stop = (): void => {
    running.current?.abort();
    agreed.delete(agreement);
    setLatest({ key, state: { phase: 'idle' } });
  };

  useEffect(() => {
    if (first.phase === 'reading') read();
    else setLatest({ key, state: first });
    return () => running.current?.abort();
  }, [key]);
  return { state: latest?.key === key ? latest.state : first, read, stop };
}
