import type { DueTime, OutboxChange, OutboxStore } from '../../../../lib/persistence/store/outbox-store.js';
import type { ServerTransaction } from './server-transaction.js';
import { query } from './session.js';
import { keyOf } from './tables.js';

export function outboxStore(owner: string): OutboxStore {
  return {
    apply: (handle, change, expectedId) =>
      query(handle, async (transaction) => {
        const { id } = transaction;
        if ((expectedId ?? id) !== id) return { transactionId: id, isDone: undefined };
        const isDone = await (change.kind === 'add'
          ? add(transaction, owner, change)
          : cancel(transaction, keyOf(owner, change.scheduleId)));
        return { transactionId: id, isDone };
      }),
  };
}

export const timeOf = (due: DueTime, now: number): number => ('atMs' in due ? due.atMs : now + due.afterMs);

async function add(
  transaction: ServerTransaction,
  owner: string,
  { key, envelope, body, due, scheduleId }: OutboxChange & { kind: 'add' },
): Promise<true> {
  const { server } = transaction;
  const { tables } = server;
  const message = { id: tables.nextId(), owner, key, envelope, body };
  if (due) {
    const rowKey = keyOf(owner, scheduleId ?? message.id);
    const dueMs = timeOf(due, server.now);
    await transaction.lock(tables.scheduled.lockOf(rowKey));
    transaction.write(tables.scheduled, rowKey, { ...message, dueMs, scheduleId });
  } else {
    // As on PostgreSQL, a message with a key gets its id at the commit, and any other may commit behind higher ids.
    transaction.onCommit(() =>
      tables
        .queueOf(owner)
        .add(key === undefined ? message : { ...message, id: tables.nextId() }, server.now),
    );
  }
  return true;
}

/** A row that another transaction has added and not committed is neither seen nor waited for. */
async function cancel(transaction: ServerTransaction, rowKey: string): Promise<boolean> {
  const { scheduled } = transaction.server.tables;
  transaction.server.requireWritable();
  if (scheduled.get(rowKey, transaction)) await transaction.lock(scheduled.lockOf(rowKey));
  if (!scheduled.get(rowKey, transaction)) return false;
  transaction.write(scheduled, rowKey, undefined);
  return true;
}
