import { useEffect, useMemo, useState } from 'preact/hooks';
import type { Overview } from '../../lib/operations/dashboard/protocol.js';
import { type ApiError, asApiError, call } from './api.js';
import { DepthHistory, type Queue } from './depth-history.js';

export interface Snapshot {
  readonly overview: Overview;
  /** Worst first. While a broker is away, its queues keep their last counts. */
  readonly queues: readonly Queue[];
  readonly history: DepthHistory;
  readonly receivedAt: number;
}

export interface Polled {
  /** The last answer, which stays when a later poll fails. */
  readonly snapshot?: Snapshot;
  readonly error?: ApiError;
}

const POLL_MS = 3000;
const RANK = { critical: 0, warning: 1, ok: 2 } as const;

function snapshotOf(overview: Overview, earlier: Snapshot | undefined): Snapshot {
  const queues = overview.connections
    .flatMap(
      ({ name, status }) =>
        status.value?.queues.map((queue) => ({ ...queue, connection: name })) ??
        earlier?.queues.filter(({ connection }) => connection === name) ??
        [],
    )
    .sort((a, b) => RANK[a.severity] - RANK[b.severity]);
  const history = earlier?.history ?? new DepthHistory();
  history.record(
    queues,
    overview.connections.every(({ status }) => status.value),
  );
  return { overview, queues, history, receivedAt: Date.now() };
}

/** Polls the counts, one request at a time. A refusal ends the polling, until `refresh` is called. */
export function useOverview(): Polled & { readonly refresh: () => void } {
  const [polled, setPolled] = useState<Polled>({});
  const refresh = useMemo(() => {
    let snapshot: Snapshot | undefined;
    let timer: number | undefined;
    let latest = 0;
    const poll = async (): Promise<void> => {
      const turn = ++latest;
      clearTimeout(timer);
      const answer = await call<Overview>('GET', 'status').catch(asApiError);
      if (turn !== latest) return;
      const error = answer instanceof Error ? answer : undefined;
      if (answer instanceof Error) snapshot?.history.record(snapshot.queues, false);
      else snapshot = snapshotOf(answer, snapshot);
      setPolled({ snapshot, error });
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
