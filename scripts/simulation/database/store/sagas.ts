import type { ListedSaga, SagaId, SagaStore } from '../../../../lib/persistence/store/store.js';
import type { DatabaseClient } from './client.js';
import { timeOf } from './outbox.js';
import type { ServerTransaction } from './server-transaction.js';
import { query } from './session.js';
import { keyOf, type StoredSaga } from './tables.js';

export function sagaStore(client: DatabaseClient, owner: string, retentionMs: number): SagaStore {
  const { server } = client;
  const { sagas, scheduled } = server.tables;
  const rowKey = ({ name, key }: SagaId): string => keyOf(owner, name, key);
  const isKept = ({ completedMs = Infinity }: StoredSaga): boolean => completedMs > server.now - retentionMs;
  const find = (id: SagaId, reader: object | undefined): ListedSaga | undefined => {
    const row = sagas.get(rowKey(id), reader);
    return row && isKept(row) ? copyOf(row) : undefined;
  };
  const lock = async (transaction: ServerTransaction, id: SagaId): Promise<ListedSaga | undefined> => {
    await transaction.lock(sagas.lockOf(rowKey(id)));
    return find(id, transaction);
  };
  const read = <T>(handle: unknown, statement: (reader: object | undefined) => T): Promise<T> =>
    handle === undefined ? client.read(() => statement(undefined)) : query(handle, statement);

  return {
    // A saga whose start has not committed is neither seen nor waited for.
    lock: (handle, id) => query(handle, (transaction) => find(id, transaction) && lock(transaction, id)),
    lockOrAdd: (handle, id) => query(handle, (transaction) => lock(transaction, id)),
    save(handle, id, { state, version, timeouts, isCompleted, endedBy }, isNew) {
      const stored = JSON.parse(JSON.stringify(state)) as unknown;
      return query(handle, (transaction) => {
        const { now } = server;
        const earlier = isNew ? undefined : sagas.get(rowKey(id), transaction);
        const dated = [...timeouts].map(
          ([name, { token, due }]) => [name, { token, due: due && { atMs: timeOf(due, now) } }] as const,
        );
        transaction.write(sagas, rowKey(id), {
          ...id,
          owner,
          state: stored,
          version,
          timeouts: new Map(dated),
          isCompleted,
          endedBy,
          startedMs: earlier?.startedMs ?? now,
          updatedMs: now,
          completedMs: isCompleted ? (earlier?.completedMs ?? now) : undefined,
        });
      });
    },
    delete: (handle, id) => query(handle, (transaction) => transaction.write(sagas, rowKey(id), undefined)),
    find: (handle, id) => read(handle, (reader) => find(id, reader)),
    list: (handle, name, status, olderThanMs, limit) =>
      read(handle, (reader) =>
        sagas
          .rows(reader)
          .filter((row) => row.owner === owner && row.name === name && isKept(row))
          .filter((row) => row.isCompleted === (status === 'completed'))
          .filter((row) => row.startedMs <= server.now - olderThanMs)
          .sort((a, b) =>
            status === 'running' ? a.startedMs - b.startedMs : b.completedMs! - a.completedMs!,
          )
          .slice(0, limit)
          .map(copyOf),
      ),
    scheduledTimes: (handle, scheduleIds) =>
      read(handle, (reader) => {
        const rows = scheduleIds.flatMap((id) => scheduled.get(keyOf(owner, id), reader) ?? []);
        return new Map(rows.map(({ scheduleId, dueMs }) => [scheduleId!, dueMs]));
      }),
  };
}

/** A step changes the state that it is given. */
function copyOf(row: StoredSaga): ListedSaga {
  return { ...row, state: JSON.parse(JSON.stringify(row.state)) as unknown };
}
