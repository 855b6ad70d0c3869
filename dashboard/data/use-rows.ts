import { useEffect, useState } from 'preact/hooks';
import { type ApiError, asApiError, call, type Params } from './api.js';

export interface Rows<T> {
  /** Neither is set while the first answer is awaited. */
  readonly rows?: readonly T[];
  readonly error?: ApiError;
  readonly reload: () => void;
}

/** Reads a list from the app's database, when the view opens and on request. */
export function useRows<T>(name: string, params: Params): Rows<T> {
  const [loads, setLoads] = useState(0);
  const [answer, setAnswer] = useState<{ key: string; rows?: T[]; error?: ApiError }>();
  const key = JSON.stringify([name, params]);
  useEffect(() => {
    let isWanted = true;
    call<T[]>('GET', name, params).then(
      (rows) => isWanted && setAnswer({ key, rows }),
      (error: unknown) => isWanted && setAnswer({ key, error: asApiError(error) }),
    );
    return () => void (isWanted = false);
  }, [key, loads]);
  return { ...(answer?.key === key && answer), reload: () => setLoads(loads + 1) };
}
