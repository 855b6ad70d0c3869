import { refusal } from '../../primitives/errors.js';
import {
  type AppliedChange,
  type OutboxChange,
  type OutboxStore,
  transactionKey,
} from '../store/outbox-store.js';
import { exactOrNone } from '../store/stored-text.js';
import { keepInOrder } from './commit-order.js';
import {
  type Address,
  BODY,
  hashesOf,
  type MessageIds,
  NEVER,
  READY,
  SCHEDULED,
  scheduledAddress,
  STAGED,
} from './message-rows.js';
import { whyTooLarge } from './packet-size.js';
import { ON_NEWEST_ROWS, randomNumber, REAL_NOW, type SqlClient, type Statement } from './sql-client.js';
import type { MysqlTransactions, OpenTransaction } from './transactions.js';

type Addition = Extract<OutboxChange, { kind: 'add' }>;

/** The columns that a message is written with, beside its primary key. */
const CONTENT_COLUMNS = [
  'due_at',
  'created_at',
  'key_hash',
  'order_key',
  'schedule_id',
  'size',
  'envelope',
  BODY,
];

interface NewMessage extends Address, Pick<Addition, 'key' | 'scheduleId' | 'envelope' | 'body'> {
  readonly keyHash: number;
  /** An expression. */
  readonly dueAt?: string;
}

export function insertInto(statement: Statement, owner: string, messages: readonly NewMessage[]): string {
  const { table, text, bigint, bytes } = statement;
  const rows = messages.map(
    ({ place, id, stamp, dueAt = NEVER, keyHash, key, scheduleId, envelope, body }) => `
      (${text(owner)}, ${place}, ${bigint(id)}, ${bigint(stamp)}, ${dueAt}, ${REAL_NOW}, ${bigint(keyHash)},
      ${text(exactOrNone(key))}, ${text(exactOrNone(scheduleId))}, ${bigint(body.length)}, ${text(envelope)}, ${bytes(body)})`,
  );
  return `INSERT INTO ${table('outbox')} (owner, place, id, stamp, ${CONTENT_COLUMNS.join(', ')}) VALUES ${rows.join(',')}`;
}

/** One owner's writes inside transactions. They touch rows only by their primary key, and so lock no gap between rows. */
export class OutboxQueries implements OutboxStore {
  constructor(
    private readonly sql: SqlClient,
    private readonly transactions: MysqlTransactions,
    private readonly ids: MessageIds,
    private readonly owner: string,
  ) {}

  async apply(tx: unknown, change: OutboxChange, expectedId?: string): Promise<AppliedChange> {
    let tooLarge: string | undefined;
    const applied = await this.transactions.fence(tx, expectedId, async (handle, open) => {
      if (change.kind === 'cancel') return this.cancel(handle, open, change.scheduleId);
      tooLarge = await whyTooLarge(this.sql, handle, change.body.length + Buffer.byteLength(change.envelope));
      if (tooLarge) return false;
      if (!open.hasSavepoints) await this.add(handle, open, change);
      else {
        // The app may reuse its buffer once this has returned.
        const copy = { ...change, body: Buffer.from(change.body) };
        await open.defer?.(() => this.add(handle, open, copy), copy.body.length + copy.envelope.length);
      }
      return true;
    });
    if (tooLarge) throw refusal('INVALID_MESSAGE', `The message with its headers ${tooLarge}`);
    return applied;
  }

  private async add(tx: unknown, open: OpenTransaction, change: Addition): Promise<void> {
    const { owner, sql } = this;
    const { key, due, scheduleId, envelope, body } = change;
    const stamp = STAGED + 1 + randomNumber(sql.clock);
    const keyHash = key === undefined ? stamp : hashesOf(owner, key)[0];
    const message = { place: READY, id: this.ids.next(), stamp, keyHash, key, scheduleId, envelope, body };
    await sql.change((statement) => {
      if (!due) return insertInto(statement, owner, [message]);
      const { at, now, interval } = statement;
      const dueAt = 'atMs' in due ? at(Math.max(due.atMs, 0)) : `${now()} + ${interval(due.afterMs)}`;
      const address = scheduleId === undefined ? { place: SCHEDULED } : scheduledAddress(scheduleId);
      return `${ON_NEWEST_ROWS} ${insertInto(statement, owner, [{ ...message, ...address, dueAt }])}
        ON DUPLICATE KEY UPDATE ${CONTENT_COLUMNS.map((column) => `${column} = VALUES(${column})`).join(', ')}`;
    }, tx);
    // No other transaction has the key that stands for this one.
    const isShared = key !== undefined && key !== transactionKey(open.id ?? '');
    if (isShared && !due)
      await keepInOrder(sql, tx, open, { owner, place: READY, id: message.id, stamp, keyHash });
  }

  /** A `DELETE` that finds no row would lock a gap, and so keep others from scheduling. An upsert makes sure of a row. */
  private async cancel(tx: unknown, open: OpenTransaction, scheduleId: string): Promise<boolean> {
    await open.writeDeferred?.();
    const { owner, sql } = this;
    const address = scheduledAddress(scheduleId);
    const placeholder = { ...address, keyHash: 0, envelope: '', body: Buffer.alloc(0) };
    const affected = await sql.change(
      (statement) =>
        `${ON_NEWEST_ROWS} ${insertInto(statement, owner, [placeholder])} ON DUPLICATE KEY UPDATE attempts = attempts + 1`,
      tx,
    );
    await sql.change(
      ({ table, text, bigint }) => `
        DELETE FROM ${table('outbox')}
        WHERE owner = ${text(owner)} AND place = ${SCHEDULED} AND id = ${bigint(address.id)} AND stamp = ${bigint(address.stamp)}`,
      tx,
    );
    // An upsert counts a row that it has changed twice.
    return affected === 2;
  }
}
