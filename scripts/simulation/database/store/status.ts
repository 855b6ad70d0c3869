import type { OwnerCounts, StatusStore } from '../../../../lib/persistence/store/outbox-store.js';
import type { DatabaseClient } from './client.js';
import { type MessageRow, relayKeyOf, REQUESTED_MS, shownIdOf, type StoredMessage } from './tables.js';

export function statusStore(client: DatabaseClient): StatusStore {
  const { server } = client;
  const { tables } = server;
  const owners = (owner: string | undefined): string[] => (owner === undefined ? tables.owners : [owner]);
  const stuckOf = (owner: string): MessageRow[] =>
    tables.queueOf(owner).rows.filter(({ error }) => error !== undefined);
  const findStuck = (owner: string | undefined, id: string): MessageRow | undefined =>
    owners(owner)
      .flatMap(stuckOf)
      .find((row) => hasId(row, id));

  const countsOf = (owner: string, withScheduled: boolean): OwnerCounts => {
    const { rows } = tables.queueOf(owner);
    const lease = tables.leases.get(owner);
    const holder = lease && lease.instance + (lease.adopter === null ? '' : ` of ${lease.adopter}`);
    return {
      owner,
      backlog: rows.length,
      oldestAgeMs: Math.max(0, ...rows.map(({ createdMs }) => server.now - createdMs)),
      stuck: stuckOf(owner).length,
      scheduled: withScheduled ? tables.scheduledOf(owner).length : 0,
      leader: holder && lease.expiresMs > server.now ? holder : null,
    };
  };

  return {
    counts: (owner, withScheduled) =>
      client.read(() =>
        owners(owner)
          .map((each) => countsOf(each, withScheduled))
          .filter(({ backlog, scheduled, leader }) => backlog + scheduled > 0 || leader !== null),
      ),
    stuck: (owner, limit) =>
      client.read(() => {
        const { rows, blockedKeys } = tables.queueOf(owner);
        return stuckOf(owner)
          .slice(0, limit)
          .map((row) => ({
            ...listed(row),
            dueMs: Math.max(blockedKeys.get(relayKeyOf(row))!, server.now),
            attempts: row.attempts,
            error: row.error!,
            waiting: rows.filter((other) => other.isHeld && relayKeyOf(other) === relayKeyOf(row)).length - 1,
            createdMs: row.createdMs,
          }));
      }),
    scheduled: (owner, limit) =>
      client.read(() =>
        tables
          .scheduledOf(owner)
          .slice(0, limit)
          .map(([, row]) => ({ ...listed(row), dueMs: row.dueMs, scheduleId: row.scheduleId ?? null })),
      ),
    retry: (owner, id) =>
      client.write(() => {
        const row = findStuck(owner, id);
        if (row) tables.queueOf(row.owner).blockedKeys.set(relayKeyOf(row), REQUESTED_MS);
        return row !== undefined;
      }),
    discard: (owner, id) =>
      client.write(() => {
        const row = findStuck(owner, id);
        if (!row) {
          const scheduled = owners(owner).flatMap((each) => tables.scheduledOf(each));
          const found = scheduled.find(([, each]) => hasId(each, id));
          return found !== undefined && tables.scheduled.committed.delete(found[0]);
        }
        const [queue, key] = [tables.queueOf(row.owner), relayKeyOf(row)];
        queue.rows = queue.rows.filter((other) => other !== row);
        queue.blockedKeys.set(key, Math.min(queue.blockedKeys.get(key)!, server.now));
        return true;
      }),
  };
}

function hasId(row: StoredMessage, id: string): boolean {
  return id === String(row.id) || id === shownIdOf(row);
}

function listed(row: StoredMessage): { id: string; key: string | null; envelope: string } {
  return { id: shownIdOf(row), key: row.key ?? null, envelope: row.envelope };
}
