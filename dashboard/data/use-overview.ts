import { useEffect, useMemo, useState } from 'preact/hooks';
import type { Overview } from '../../lib/operations/dashboard/protocol.js';
import { setServerTime } from '../format.js';
import { ApiError, asApiError, call } from './api.js';
import { type Snapshot, Snapshots } from './snapshot.js';

export interface Polled {
  /** The last answer, which stays when a later poll fails. */
  readonly snapshot?: Snapshot;
  readonly error?: ApiError;
}

const POLL_MS = 3000;
/** One poll asks again, up to this often, until each instance that it knows of has answered. */
const MAX_REQUESTS = 6;
/** A balancer goes on choosing an instance that has gone for a while, so one failure proves nothing. */
const MAX_FAILURES = 3;
/** After this long, a poll shows what it has. */
const LATE_MS = 10_000;

async function ask(): Promise<Overview | ApiError> {
  const answer = await call<Partial<Overview> | null>('GET', 'status').catch(asApiError);
  if (answer instanceof ApiError || Array.isArray(answer?.connections)) return answer as Overview | ApiError;
  // An exception filter of the app may give a guard's refusal the status 200.
  return new ApiError('UNAUTHORIZED', 'Something other than the dashboard answered');
}

/** Resolves with the error, if no instance has answered. */
async function askAll(snapshots: Snapshots, isCurrent: () => boolean): Promise<ApiError | undefined> {
  const isComplete = snapshots.instances.beginRound();
  let [answers, failures] = [0, 0];
  const startedAt = Date.now();
  while (answers + failures < MAX_REQUESTS && !isComplete()) {
    const answer = await ask();
    if (!isCurrent()) return undefined;
    const isLate = Date.now() - startedAt > LATE_MS;
    if (answer instanceof ApiError) {
      const isFinal = ++failures >= MAX_FAILURES || isLate;
      if (answer.code === 'UNAUTHORIZED' || (isFinal && answers === 0)) return answer;
    } else {
      snapshots.instances.add(answer);
      setServerTime(answer.now);
      answers++;
    }
    if (isLate) break;
  }
  return undefined;
}

/** Polls the counts, one request at a time. A refusal ends the polling, until `refresh` is called. */
export function useOverview(): Polled & { readonly refresh: () => void } {
  const [polled, setPolled] = useState<Polled>({});
  const refresh = useMemo(() => {
    const snapshots = new Snapshots();
    let timer: number | undefined;
    let latest = 0;
    const poll = async (): Promise<void> => {
      const turn = ++latest;
      clearTimeout(timer);
      const error = await askAll(snapshots, () => turn === latest);
      if (turn !== latest) return;
      if (error) snapshots.miss();
      else snapshots.take();
      setPolled({ snapshot: snapshots.latest, error });
      if (error?.code !== 'UNAUTHORIZED') timer = window.setTimeout(() => void poll(), POLL_MS);
    };
    return (): void => void poll();
  }, []);
  useEffect(() => {
    const shown = (): void => {
      if (!document.hidden) refresh();
    };
    refresh();
    document.addEventListener('visibilitychange', shown);
    return () => document.removeEventListener('visibilitychange', shown);
  }, []);
  return { ...polled, refresh };
}
