import type { JobId, JobRow, RecurringStore } from '../../../../lib/persistence/store/recurring-store.js';
import type { DatabaseClient } from './client.js';
import { keyOf, type StoredJob } from './tables.js';

export function recurringStore(client: DatabaseClient): RecurringStore {
  const { server } = client;
  const { tables } = server;
  const find = ({ owner, name }: JobId): StoredJob =>
    tables.recurringJobs.get(keyOf(owner, name)) ?? { owner, name, runs: {}, heldUntilMs: 0 };
  const put = (job: StoredJob): void => void tables.recurringJobs.set(keyOf(job.owner, job.name), job);
  const rowOf = ({ owner, name, revision, schedule, runs, heldUntilMs }: StoredJob): JobRow => {
    const { now } = server;
    return {
      owner,
      name,
      revision,
      schedule,
      runs,
      isRunning: heldUntilMs > now,
      nowMs: now,
      realNowMs: now,
    };
  };
  return {
    read: (id) => client.read(() => rowOf(find(id))),
    list: (owner) =>
      client.read(() =>
        [...tables.recurringJobs]
          .filter(([, job]) => job.owner === (owner ?? job.owner))
          .sort(([a], [b]) => (a < b ? -1 : 1))
          .map(([, job]) => rowOf(job)),
      ),
    advance: (id, expected, { revision, schedule, key, messages }) =>
      client.move(() => {
        const job = find(id);
        if (job.revision !== expected) return false;
        put({ ...job, revision, schedule });
        for (const message of messages)
          tables.queueOf(id.owner).add({ ...message, id: tables.nextId(), owner: id.owner, key }, server.now);
        return true;
      }),
    claimRun: (id, holder, leaseMs) =>
      client.move(() => {
        const job = find(id);
        if (job.holder !== holder && job.heldUntilMs > server.now) return undefined;
        put({ ...job, holder, heldUntilMs: server.now + leaseMs });
        return job.runs;
      }),
    saveRuns: (id, holder, leaseMs, runs) =>
      client.move(() => {
        const job = find(id);
        if (job.holder !== holder) return;
        put({
          ...job,
          runs,
          holder: leaseMs > 0 ? holder : undefined,
          heldUntilMs: leaseMs && server.now + leaseMs,
        });
      }),
  };
}
