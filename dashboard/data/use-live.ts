import { useEffect, useState } from 'preact/hooks';
import { MAX_LISTED, type RowBatch } from '../../lib/operations/dashboard/database-protocol.js';
import type { Cursor } from '../../lib/persistence/store/status-store.js';
import { type ApiError, asApiError, call, type Params } from './api.js';
import { useDashboard } from './dashboard-context.js';

export interface Live<T> {
  /** The last answer, which stays when a later read fails. */
  readonly answer?: { readonly value: T; readonly readAt: number };
  readonly error?: ApiError;
  /** How many rows a filter has read so far. */
  readonly checked?: number;
}

type Load<T> = (signal: AbortSignal, onChecked: (rows: number) => void) => Promise<T>;

const POLL_MS = 3000;
/** A read that takes long is repeated rarely, so that an open page never keeps the database busy. */
const REST_FACTOR = 10;

/** Reads from the database again and again, and after each write. Another `subject` starts afresh. */
export function useLive<T>(subject: unknown, load: Load<T>, repeats: boolean = true): Live<T> {
  const { writes } = useDashboard();
  const key = JSON.stringify(subject);
  const [state, setState] = useState<Live<T> & { key: string }>();
  useEffect(() => {
    const left = new AbortController();
    let timer: number | undefined;
    const show = (change: Live<T>): void => {
      if (!left.signal.aborted) setState((old) => ({ ...(old?.key === key && old), ...change, key }));
    };
    const readIn = (delayMs: number): void => {
      if (!left.signal.aborted)
        timer = window.setTimeout(() => void (document.hidden ? readIn(POLL_MS) : read()), delayMs);
    };
    const read = async (): Promise<void> => {
      const startedAt = Date.now();
      try {
        const value = await load(left.signal, (checked) => show({ checked }));
        show({ answer: { value, readAt: startedAt }, error: undefined });
        if (repeats) readIn(Math.max(POLL_MS, REST_FACTOR * Math.min(Date.now() - startedAt, 60_000)));
      } catch (failure) {
        const error = asApiError(failure);
        show({ error });
        if (error.code !== 'UNAUTHORIZED') readIn(POLL_MS);
      }
    };
    void read();
    return () => (left.abort(), window.clearTimeout(timer));
  }, [key, writes]);
  return state?.key === key ? state : {};
}

export const useLiveValue = <T>(name: string, params: Params): Live<T> =>
  useLive([name, params], () => call<T>('GET', name, params));

export type Listed<Row> = RowBatch<Row>['rows'][number];

/** Up to `count` rows of a list that lie behind `after`, in as many requests as that takes. */
export async function readRows<Row>(
  name: string,
  params: Params,
  { count, after }: { count: number; after?: Cursor },
  signal: AbortSignal,
  onChecked: (rows: number) => void,
): Promise<Listed<Row>[]> {
  const rows: Listed<Row>[] = [];
  let checked = 0;
  do {
    signal.throwIfAborted();
    const limit = Math.min(count - rows.length, MAX_LISTED);
    const batch: RowBatch<Row> = await call('GET', name, { ...params, limit, after: after?.join(' ') });
    rows.push(...batch.rows);
    onChecked((checked += batch.checked));
    after = batch.next;
  } while (after && rows.length < count);
  return rows;
}
