import type {
  Outlook,
  ReadLimits,
  RecordedRefusal,
  RefusedRow,
  RelayRow,
  RelayStore,
  RowIdentity,
} from '../store/outbox-store.js';
import { HeldQueries } from './held.js';
import {
  type Address,
  BODY,
  contentOf,
  contentsAt,
  deleteAt,
  joinedToList,
  type MessageIds,
  NEVER,
  READY,
  SCHEDULED,
  withinBytes,
} from './message-rows.js';
import { addressOf, isNoneOf, RELAY_COLUMNS, type RelayColumns, relayRow, untilGap } from './relay-rows.js';
import { millis, REAL_NOW, type SqlClient, type Statement } from './sql-client.js';

/** A statement looks this far past a long run, so that it stays well within its deadline. */
const SCANNED_ROWS = 200_000;

const NO_CONTENT = contentOf('', '');

/** The columns `ready`, `scheduled` and `held`: the times of the owner's first message, due message and retry. */
export function firstTimes({ table, text }: Statement, owner: string): string {
  const owned = `owner = ${text(owner)}`;
  return `
    (SELECT created_at FROM ${table('outbox')} FORCE INDEX (PRIMARY) WHERE ${owned} AND place = ${READY} ORDER BY id LIMIT 1) AS ready,
    NULLIF((SELECT MIN(due_at) FROM ${table('outbox')} WHERE ${owned}), ${NEVER}) AS scheduled,
    (SELECT MIN(retry_at) FROM ${table('blocked_keys')} WHERE ${owned}) AS held`;
}

export type FirstTimes = Record<'ready' | 'scheduled' | 'held', string | null>;

/** One owner's messages, as its relay sees them. Rows are chosen by plain reads, which wait for no lock. */
export class RelayQueries implements RelayStore {
  private readonly heldRows: HeldQueries;

  constructor(
    private readonly sql: SqlClient,
    private readonly ids: MessageIds,
    private readonly owner: string,
  ) {
    this.heldRows = new HeldQueries(sql, owner);
  }

  async outlook(): Promise<Outlook> {
    const { ready, scheduled, held, now } = await this.sql.row<FirstTimes & { now: string }>(
      (statement) => `SELECT ${firstTimes(statement, this.owner)}, ${statement.now()} AS now`,
    );
    const until = (time: string | null): number => (time === null ? Infinity : millis(time) - millis(now));
    return { hasReady: ready !== null, scheduledMs: until(scheduled), heldMs: until(held) };
  }

  /** Always starts at the front, since a low id may commit late. Small bodies come at once, and others if they fit. */
  async ready({ rows, bytes, except }: ReadLimits, past?: RowIdentity): Promise<RelayRow[]> {
    type Columns = RelayColumns & Record<'blocked' | 'envelope' | 'body', string | null>;
    const end = past && (await this.endOfScan(past.id));
    const found = await this.sql.rows<Columns>((statement) => {
      const { table, bigint } = statement;
      const isSmall = `b.key_hash IS NULL AND size <= ${bigint(Math.floor(bytes / rows))}`;
      return `
        SELECT ${RELAY_COLUMNS}, b.key_hash AS blocked,
          IF(${isSmall}, TO_BASE64(envelope), NULL) AS envelope, IF(${isSmall}, TO_BASE64(${BODY}), NULL) AS ${BODY}
        FROM ${table('outbox')} o FORCE INDEX (PRIMARY)
        LEFT JOIN ${table('blocked_keys')} b FORCE INDEX (PRIMARY) ON b.owner = o.owner AND b.key_hash = o.key_hash
        WHERE ${this.isReady(statement)} AND ${isNoneOf(except)}
          ${past ? 'AND b.key_hash IS NULL' : ''} ${end ? `AND id <= ${bigint(end)}` : ''}
        ORDER BY o.id, o.stamp LIMIT ${rows}`;
    });
    const taken = withinBytes(found, bytes);
    const large = taken.filter(({ blocked, body }) => blocked === null && body === null);
    const contents = await contentsAt(this.sql, this.owner, large);
    return untilGap(taken, (row) => {
      if (row.blocked !== null) return relayRow(row, 'blocked', NO_CONTENT);
      const content = row.body === null ? contents.get(row) : contentOf(row.envelope as string, row.body);
      return content && relayRow(row, 'ready', content);
    });
  }

  async hasOthersBehind(rows: readonly RelayRow[]): Promise<boolean> {
    const ids = rows.map(({ id }) => Number(id));
    if (await this.endOfScan(Math.max(...ids))) return true;
    const found = await this.sql.rows(
      (statement) => `
        SELECT id FROM ${statement.table('outbox')} o FORCE INDEX (PRIMARY)
        WHERE ${this.isReady(statement)} AND id > ${statement.bigint(Math.min(...ids))}
          AND key_hash NOT IN (${rows.map(({ key }) => Number(key)).join(', ')}) LIMIT 1`,
    );
    return found.length > 0;
  }

  async moveDue(limit: number): Promise<number> {
    const { sql, owner } = this;
    const earliest = ({ table, text, now }: Statement): string => `
      SELECT id, stamp FROM ${table('outbox')} FORCE INDEX (by_due) WHERE owner = ${text(owner)} AND due_at <= ${now()}
      ORDER BY due_at, created_at LIMIT ${limit} FOR UPDATE SKIP LOCKED`;
    const due = await sql.rows<Omit<Address, 'place'>>(earliest);
    if (due.length === 0) return 0;
    const first = await this.ids.behind(sql, owner, [READY], due.length);
    return sql.change((statement) => {
      const list = statement.numbers(
        ['at_place', 'at_id', 'at_stamp', 'new_id'],
        due.map(({ id, stamp }, index) => [SCHEDULED, id, stamp, first + index]),
      );
      // A user may have begun to change a row since it was chosen.
      return `
        UPDATE ${list} n STRAIGHT_JOIN (${earliest(statement)}) free ON free.id = n.at_id AND free.stamp = n.at_stamp
        ${joinedToList(statement, owner)}
        SET o.place = ${READY}, o.id = n.new_id, o.due_at = ${NEVER}, o.created_at = ${REAL_NOW}, o.schedule_id = NULL`;
    });
  }

  /** A message only ever moves from the outbox to the held ones, so it is looked for in that order. */
  async remove(rows: readonly RowIdentity[]): Promise<void> {
    const held = rows.map(addressOf);
    const gone = await deleteAt(
      this.sql,
      this.owner,
      held.map((row) => ({ ...row, place: READY })),
    );
    if (gone < rows.length) await deleteAt(this.sql, this.owner, held);
  }

  held(limits: ReadLimits, skipped: readonly string[], rowsPerKey: number): Promise<RelayRow[]> {
    return this.heldRows.read(limits, skipped, rowsPerKey);
  }

  hold(rows: readonly RowIdentity[]): Promise<void> {
    return this.heldRows.hold(rows);
  }

  recordRefusals(refusals: readonly RefusedRow[]): Promise<RecordedRefusal[]> {
    return this.heldRows.recordRefusals(refusals);
  }

  unblockEmptyKeys(skipped: readonly string[]): Promise<void> {
    return this.heldRows.unblockEmptyKeys(skipped);
  }

  /** The id at which a look behind the message `id` stops, if the outbox reaches that far. */
  private async endOfScan(id: number | string): Promise<string | undefined> {
    const [end] = await this.sql.rows<{ id: string }>(
      (statement) => `
        SELECT id FROM ${statement.table('outbox')} o FORCE INDEX (PRIMARY)
        WHERE ${this.isReady(statement)} AND id > ${statement.bigint(id)} ORDER BY id LIMIT 1 OFFSET ${SCANNED_ROWS}`,
    );
    return end?.id;
  }

  private isReady({ text }: Statement): string {
    return `o.owner = ${text(this.owner)} AND o.place = ${READY}`;
  }
}
