export const KEYS = 1000;
export const WRITERS = 32;
export const BODY_BYTES = 256;
export const POLL_MS = 100;

export interface Workload {
  readonly id: string;
  readonly suite: 'drain' | 'level' | 'write' | 'latency' | 'inbox' | 'saga' | 'limit' | 'mysql';
  readonly title: string;
  /** The number of measured messages. */
  readonly count: number;
  /** The number of other rows that lie in the tables meanwhile. */
  readonly ballast?: number;
  /** The workload that this one's ratios refer to. */
  readonly base?: string;
  /** For a workload on MySQL, the same one on PostgreSQL. */
  readonly twin?: string;
}

/** Workloads that are compared stand close together, so that they share the machine's good and bad spells. */
// prettier-ignore
const ON_POSTGRES = [
  { id: 'transactional-polling', suite: 'drain', title: 'pg-transactional-outbox, polling', count: 1000 },
  { id: 'transactional-replication', suite: 'drain', title: 'pg-transactional-outbox, replication', count: 1000 },
  { id: 'pg-boss', suite: 'drain', title: 'pg-boss', count: 30_000 },
  { id: 'graphile-worker', suite: 'drain', title: 'graphile-worker', count: 30_000 },
  { id: 'warren', suite: 'drain', title: 'nestjs-warren', count: 30_000 },
  { id: 'future', suite: 'level', title: 'Draining beside # scheduled', count: 30_000, ballast: 1_000_000, base: 'warren' },
  { id: 'stuck', suite: 'level', title: 'With # rows behind one stuck key', count: 30_000, ballast: 100_000, base: 'warren' },
  { id: 'tenfold', suite: 'level', title: 'Ten times the backlog', count: 300_000, base: 'warren' },
  { id: 'two-inserts', suite: 'write', title: 'Two inserts', count: 8000 },
  { id: 'message', suite: 'write', title: 'An insert and a message', count: 8000, base: 'two-inserts' },
  { id: 'keyed-message', suite: 'write', title: 'An insert and a keyed message', count: 8000, base: 'two-inserts' },
  { id: 'leader-writes', suite: 'latency', title: 'The instance that relays', count: 15 },
  { id: 'other-writes', suite: 'latency', title: 'Another instance', count: 15 },
  { id: 'inbox-batch', suite: 'inbox', title: 'The inbox with batches of 100', count: 10_000, base: 'own-transaction' },
  { id: 'inbox-by-hand', suite: 'inbox', title: 'A hand-written inbox', count: 5000, base: 'own-transaction' },
  { id: 'own-transaction', suite: 'inbox', title: 'A plain transaction', count: 5000 },
  { id: 'inbox-handler', suite: 'inbox', title: 'The inbox', count: 5000, base: 'own-transaction' },
  { id: 'saga-steps', suite: 'saga', title: 'A saga step', count: 5000, base: 'own-transaction' },
  { id: 'finished-sagas', suite: 'saga', title: 'A step beside # finished sagas', count: 5000, ballast: 1_000_000, base: 'saga-steps' },
  { id: 'unlimited', suite: 'limit', title: 'No limit', count: 10_000 },
  { id: 'high-limit', suite: 'limit', title: 'A shared limit that is never reached', count: 10_000, base: 'unlimited' },
  { id: 'limit-2000', suite: 'limit', title: 'A shared limit of 2,000 a second', count: 6000, base: 'unlimited' },
] as const satisfies readonly Workload[];

export type WorkloadId = (typeof ON_POSTGRES)[number]['id'];

/** The workloads that run on MySQL too, each with the plain transactions that it is compared with there. */
const TWINS: Partial<Record<WorkloadId, WorkloadId | undefined>> = {
  warren: 'two-inserts',
  'two-inserts': undefined,
  message: 'two-inserts',
  'keyed-message': 'two-inserts',
  'own-transaction': undefined,
  'inbox-handler': 'own-transaction',
};

export const WORKLOADS: readonly Workload[] = ON_POSTGRES.flatMap((workload): Workload[] => {
  const { id } = workload;
  if (!(id in TWINS)) return [workload];
  const title = `On MySQL: ${id === 'warren' ? 'draining a backlog' : workload.title.toLowerCase()}`;
  const base = TWINS[id] && `mysql-${TWINS[id]}`;
  return [workload, { ...workload, id: `mysql-${id}`, suite: 'mysql', title, base, twin: id }];
});

/** Gives the named suites and workloads with their bases and twins, at a size. A `#` in a title becomes the ballast. */
export function chosenWorkloads(names: readonly string[] | undefined, size: number): Workload[] {
  const named = WORKLOADS.filter(({ id, suite }) => !names || names.includes(id) || names.includes(suite));
  return WORKLOADS.filter(
    (one) => named.includes(one) || named.some(({ base, twin }) => base === one.id || twin === one.id),
  ).map((one) => {
    const ballast = Math.ceil((one.ballast ?? 0) * size);
    const title = one.title.replace('#', ballast.toLocaleString('en-US'));
    // The count is even, since a saga has two steps.
    return { ...one, title, ballast, count: 2 * Math.ceil((one.count * size) / 2) };
  });
}
