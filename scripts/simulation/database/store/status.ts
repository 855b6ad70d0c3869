import type {
  Cursor,
  ListedRow,
  MessageState,
  OwnerCounts,
  Page,
  StatusStore,
} from '../../../../lib/persistence/store/status-store.js';
import { exactText } from '../../../../lib/persistence/store/stored-text.js';
import type { DatabaseClient } from './client.js';
import { keyOf, type MessageRow, relayKeyOf, REQUESTED_MS, shownIdOf, type StoredMessage } from './tables.js';

const LOCK_POLL_MS = 5;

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

  const listedIn = (owner: string, state: MessageState): ListedRow[] => {
    if (state === 'scheduled')
      return tables.scheduledOf(owner).map(([, row]) => ({
        ...listed(row, row.dueMs),
        dueMs: row.dueMs,
        scheduleId: row.scheduleId ?? null,
      }));
    const { rows, blockedKeys } = tables.queueOf(owner);
    if (state === 'waiting')
      return rows
        .filter(({ error }) => error === undefined)
        .map((row) => ({ ...listed(row), createdMs: row.createdMs }));
    return stuckOf(owner).map((row) => ({
      ...listed(row),
      createdMs: row.createdMs,
      dueMs: Math.max(blockedKeys.get(relayKeyOf(row))!, server.now),
      attempts: row.attempts,
      error: row.error!,
      waiting: rows.filter((other) => other.isHeld && relayKeyOf(other) === relayKeyOf(row)).length - 1,
    }));
  };

  return {
    counts: (owner, withScheduled) =>
      client.read(() =>
        owners(owner)
          .map((each) => countsOf(each, withScheduled))
          .filter(({ backlog, scheduled, leader }) => backlog + scheduled > 0 || leader !== null),
      ),
    messages: (owner, state, page, id) =>
      client.read(() => {
        const chosen = listedIn(owner, state).filter(
          (row) => id === undefined || [row.id, row.id.split('-')[0]].includes(id),
        );
        const rows = pageOf(chosen, page, ({ body }) => body.length);
        return page.bytes === undefined ? rows.map((row) => ({ ...row, body: Buffer.alloc(0) })) : rows;
      }),
    retry: (owner, id) =>
      client.write(() => {
        const row = findStuck(owner, id);
        if (row) tables.queueOf(row.owner).blockedKeys.set(relayKeyOf(row), REQUESTED_MS);
        return row !== undefined;
      }),
    discard: (owner, id) =>
      client.write(() => {
        const row = findStuck(owner, id);
        if (!row) return false;
        const [queue, key] = [tables.queueOf(row.owner), relayKeyOf(row)];
        queue.rows = queue.rows.filter((other) => other !== row);
        queue.blockedKeys.set(key, Math.min(queue.blockedKeys.get(key)!, server.now));
        return true;
      }),
    cancel: (owner, id) =>
      client.write(() => {
        const found = owners(owner)
          .flatMap((each) => tables.scheduledOf(each))
          .find(([, row]) => hasId(row, id));
        return found !== undefined && tables.scheduled.committed.delete(found[0]);
      }),
    sagaNames: (owner) =>
      client.read(({ sagas }) => {
        const owned = sagas.rows().filter((row) => owner === undefined || row.owner === owner);
        const names = new Map(
          owned.map((row) => [keyOf(row.owner, row.name), { owner: row.owner, name: row.name }]),
        );
        return [...names.keys()].sort().map((key) => names.get(key)!);
      }),
    sagas: ({ owner, name }, status, page) =>
      client.read(({ sagas }) => {
        const rows = sagas
          .rows()
          .filter(
            (row) => row.owner === owner && row.name === name && row.isCompleted === (status === 'completed'),
          )
          .map((row) => ({
            ...row,
            cursor: [String(row.isCompleted ? -row.completedMs! : row.startedMs), row.key] as const,
          }));
        return structuredClone(pageOf(rows, page, ({ state }) => exactText(state).length));
      }),
    abortSaga: async (owner, { name, key }, { updatedMs, endedBy, scheduleIds }) =>
      client.write(async ({ sagas, scheduled }) => {
        const rowKey = keyOf(owner, name, key);
        while (server.locks.isTaken(sagas.lockOf(rowKey))) await server.clock.sleep(LOCK_POLL_MS);
        const row = sagas.get(rowKey);
        if (row?.updatedMs !== updatedMs || row.isCompleted) return false;
        const times = { updatedMs: server.now, completedMs: server.now };
        sagas.committed.set(rowKey, { ...row, ...times, isCompleted: true, endedBy, timeouts: new Map() });
        for (const id of scheduleIds) scheduled.committed.delete(keyOf(owner, id));
        return true;
      }),
  };
}

function hasId(row: StoredMessage, id: string): boolean {
  return id === String(row.id) || id === shownIdOf(row);
}

function listed(row: StoredMessage, order: number = 0): ListedRow {
  const { id, key = null, envelope, body } = row;
  const cursor = [String(order), String(id).padStart(18, '0')] as const;
  const unset = { createdMs: null, dueMs: null, scheduleId: null, attempts: 0, error: null, waiting: 0 };
  return { id: shownIdOf(row), cursor, key, envelope, body, ...unset };
}

const compare = (a: Cursor, b: Cursor): number =>
  Number(a[0]) - Number(b[0]) || Number(a[1] > b[1]) - Number(a[1] < b[1]);

function pageOf<Row extends { cursor: Cursor }>(
  all: Row[],
  { after, rows, bytes = Infinity }: Page,
  sizeOf: (row: Row) => number,
): Row[] {
  let sum = 0;
  return all
    .filter(({ cursor }) => !after || compare(cursor, after) > 0)
    .sort((a, b) => compare(a.cursor, b.cursor))
    .slice(0, rows)
    .filter((row) => (sum += sizeOf(row)) - sizeOf(row) < bytes);
}
