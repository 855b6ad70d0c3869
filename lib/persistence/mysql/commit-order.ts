import { type Address, rowsAt } from './message-rows.js';
import { ON_NEWEST_ROWS, type SqlClient } from './sql-client.js';
import type { OpenTransaction } from './transactions.js';

/** Keys share this many rows of `key_locks`. */
export const KEY_LOCKS = 4096;

/** A message with a key that an open transaction has added. */
export interface KeyedMessage extends Address {
  readonly owner: string;
  readonly id: number;
  readonly keyHash: number;
}

const slotOf = ({ keyHash }: KeyedMessage): number => keyHash % KEY_LOCKS;

/** By schema, the messages of each transaction that have yet to take their turn. Several connections may share one. */
const waiting = new WeakMap<OpenTransaction, Map<string, { sql: SqlClient; messages: KeyedMessage[] }>>();

/** Has a message take its key's turn at the commit. Where that cannot be seen coming, it takes the turn now. */
export async function keepInOrder(
  sql: SqlClient,
  tx: unknown,
  open: OpenTransaction,
  message: KeyedMessage,
): Promise<void> {
  if (!open.beforeCommit) return takeTurn(sql, tx, [message]);
  const schemas = waiting.get(open) ?? new Map<string, { sql: SqlClient; messages: KeyedMessage[] }>();
  if (schemas.size === 0) {
    waiting.set(open, schemas);
    open.beforeCommit(async (handle) => {
      for (const [, part] of [...schemas].sort(([a], [b]) => (a < b ? -1 : 1)))
        await takeTurn(part.sql, handle, part.messages);
    });
  }
  if (!schemas.get(sql.schema)?.messages.push(message)) schemas.set(sql.schema, { sql, messages: [message] });
}

/**
 * Locks the keys of a transaction's messages until its end, and makes their ids higher than any that those keys have
 * had. So a key's ids are in the order of the commits. The locks are taken in one order, and just before the commit
 * no transaction waits for another row while it has them, which rules out a deadlock.
 */
async function takeTurn(sql: SqlClient, tx: unknown, messages: readonly KeyedMessage[]): Promise<void> {
  const slots = [...new Set(messages.map(slotOf))].sort((a, b) => a - b);
  const rows = messages.toSorted((a, b) => a.id - b.id);
  const [first, last] = [rows[0] as KeyedMessage, rows.at(-1) as KeyedMessage];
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
  for (const owner of new Set(rows.map((row) => row.owner))) {
    const own = rows.filter((row) => row.owner === owner);
    await sql.change(
      (statement) => `${ON_NEWEST_ROWS}
        UPDATE ${rowsAt(statement, owner, own, { at_slot: slotOf, followers: (_, index) => own.length - 1 - index })}
        STRAIGHT_JOIN ${statement.table('key_locks')} k FORCE INDEX (PRIMARY) ON k.slot = n.at_slot
        SET o.id = k.last_id - n.followers`,
      tx,
    );
  }
}
