import { type Address, READY, rowsAt } from './message-rows.js';
import { ON_NEWEST_ROWS, type SqlClient } from './sql-client.js';

/** Keys share this many rows of `key_locks`. */
export const KEY_LOCKS = 4096;

/** A message with a key that an open transaction has added. */
export interface KeyedMessage {
  readonly id: number;
  readonly stamp: number;
  readonly keyHash: number;
}

const slotOf = ({ keyHash }: KeyedMessage): number => keyHash % KEY_LOCKS;

/**
 * Locks the keys of a transaction's messages until its end, and makes their ids higher than any that those keys have
 * had. So a key's ids are in the order of the commits. The locks are taken in one order, and just before the commit
 * no transaction waits for another row while it has them, which rules out a deadlock. `messages` is in the order of ids.
 */
export async function takeTurn(
  sql: SqlClient,
  tx: unknown,
  owner: string,
  messages: readonly KeyedMessage[],
): Promise<void> {
  const slots = [...new Set(messages.map(slotOf))].sort((a, b) => a - b);
  const [first, last] = [messages[0] as KeyedMessage, messages.at(-1) as KeyedMessage];
  // Usually there is one key, and nobody has overtaken its messages.
  if (slots.length === 1) {
    const claimed = await sql.change(
      ({ table, bigint }) => `${ON_NEWEST_ROWS}
        UPDATE ${table('key_locks')} SET last_id = ${bigint(last.id)}
        WHERE slot = ${bigint(slotOf(first))} AND last_id < ${bigint(first.id)}`,
      tx,
    );
    if (claimed > 0) return;
  }
  await sql.change(({ table, bigint }) => {
    const id = bigint(last.id);
    return `${ON_NEWEST_ROWS}
      INSERT INTO ${table('key_locks')} (slot, last_id) VALUES ${slots.map((slot) => `(${slot}, ${id})`).join(', ')}
      ON DUPLICATE KEY UPDATE last_id = GREATEST(last_id + ${bigint(messages.length)}, ${id})`;
  }, tx);
  const rows = messages.map((message): Address & KeyedMessage => ({ ...message, place: READY }));
  await sql.change(
    (statement) => `${ON_NEWEST_ROWS}
      UPDATE ${rowsAt(statement, owner, rows, { at_slot: slotOf, followers: (_, index) => rows.length - 1 - index })}
      STRAIGHT_JOIN ${statement.table('key_locks')} k FORCE INDEX (PRIMARY) ON k.slot = n.at_slot
      SET o.id = k.last_id - n.followers`,
    tx,
  );
}
