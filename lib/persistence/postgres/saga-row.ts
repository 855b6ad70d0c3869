import type { SagaEnding } from '../views.js';
import { exactText, millis } from './sql-client.js';
import type { DueTime } from './write-queries.js';

export interface SagaId {
  readonly name: string;
  readonly key: string;
}

export interface SagaTimeoutRow {
  /** A timeout's message runs only while its token is the one in the saga's row. */
  readonly token: string;
  /** A delay counts from the row's `stamped_at`, and is read back as a time. Release 0.2.0 stores neither. */
  readonly due: DueTime | undefined;
}

/** What a step reads and writes. */
export interface SagaRow {
  readonly state: unknown;
  readonly version: number;
  /** The timeouts that are set, by their names. */
  readonly timeouts: ReadonlyMap<string, SagaTimeoutRow>;
  readonly isCompleted: boolean;
  readonly endedBy: SagaEnding | undefined;
}

export interface ListedSaga extends SagaRow {
  readonly key: string;
  readonly startedMs: number;
  readonly updatedMs: number;
}

/** What `SAGA_COLUMNS` gives. */
export type SagaColumns = Record<'key' | 'timeouts' | 'version' | 'started' | 'updated', string> &
  Record<'state' | 'dues' | 'ending' | 'completed' | 'stamped', string | null>;

/** A stamp from before the start is an expired saga's, whose key release 0.2.0 has begun anew. */
export const SAGA_COLUMNS: string = `key, state, timeouts, due_times AS dues,
  (CASE WHEN stamped_at < started_at THEN 1 ELSE version END)::text AS version,
  CASE WHEN stamped_at >= started_at THEN ended_by END AS ending,
  ${millis('completed_at')}::text AS completed, ${millis('stamped_at')}::text AS stamped,
  ${millis('started_at')}::text AS started, ${millis('updated_at')}::text AS updated`;

export function readSagaRow(columns: SagaColumns): ListedSaga {
  const tokens = JSON.parse(columns.timeouts) as Record<string, string>;
  const dues = JSON.parse(columns.dues ?? '{}') as Record<string, DueTime | undefined>;
  const dueOf = (token: string): DueTime | undefined => {
    const due = dues[token];
    return due && 'afterMs' in due ? { atMs: Number(columns.stamped) + due.afterMs } : due;
  };
  return {
    key: JSON.parse(columns.key) as string,
    state: JSON.parse(columns.state ?? 'null'),
    version: Number(columns.version),
    timeouts: new Map(Object.entries(tokens).map(([name, token]) => [name, { token, due: dueOf(token) }])),
    isCompleted: columns.completed !== null,
    endedBy: columns.ending === null ? undefined : (JSON.parse(columns.ending) as SagaEnding),
    startedMs: Number(columns.started),
    updatedMs: Number(columns.updated),
  };
}

/** Due times go by token, so that none is taken for that of a timeout which release 0.2.0 has set again. */
export function writeTimeouts({ timeouts }: SagaRow): { tokens: string; dues: string } {
  return {
    tokens: exactText(Object.fromEntries([...timeouts].map(([name, { token }]) => [name, token]))),
    dues: exactText(Object.fromEntries([...timeouts.values()].map(({ token, due }) => [token, due]))),
  };
}
