import type { AppliedChange, OutboxChange } from '../store/outbox-store.js';
import { exactOrNone, exactText } from '../store/stored-text.js';
import type { Statement } from './sql-client.js';

/**
 * An expression that makes a change, and whose text `readChange` reads.
 *
 * A statement that is queued behind a rollback would commit by itself, so the server checks the transaction's id. A
 * transaction gets its id at its first write, so without `expectedId` a statement that finds one is inside a transaction.
 */
export function changeCall(
  { schema, text, bytes, at, now, interval }: Statement,
  owner: string,
  change: OutboxChange,
  expectedId: string | undefined,
): string {
  const where = `${text(expectedId)}, ${text(owner)}`;
  if (change.kind === 'cancel')
    return `${schema}.cancel_message(${where}, ${text(exactText(change.scheduleId))})`;
  const { key, envelope, body, due, scheduleId } = change;
  const message = `${where}, ${text(exactOrNone(key))}, ${text(envelope)}, ${bytes(body)}`;
  if (!due) return `${schema}.add_message(${message}, NULL, NULL)`;
  const dueAt = 'atMs' in due ? at(Math.max(due.atMs, 0)) : `${now()} + ${interval(due.afterMs)}`;
  return `${schema}.add_message(${message}, ${dueAt}, ${text(exactOrNone(scheduleId))})`;
}

export function readChange(answer: string): AppliedChange {
  const isDone = answer.startsWith('-') ? undefined : answer.startsWith('t');
  return { transactionId: answer.slice(1), isDone };
}

/** A function takes at most 100 arguments, and large bodies would add up to more than a statement may hold. */
const MAX_CHANGES = 90;
const MAX_BYTES = 1024 * 1024;

/** The first changes, as far as they can share one statement. */
export function fittingChanges(changes: readonly OutboxChange[]): OutboxChange[] {
  let bytes = 0;
  return changes.slice(0, MAX_CHANGES).filter((change) => {
    if (change.kind === 'add') bytes += change.body.length + change.envelope.length;
    return bytes <= MAX_BYTES;
  });
}
