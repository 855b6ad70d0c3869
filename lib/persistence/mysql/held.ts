import type {
  ReadLimits,
  RecordedRefusal,
  RefusedRow,
  RelayRow,
  RowIdentity,
} from '../store/outbox-store.js';
import { exactText } from '../store/stored-text.js';
import {
  type Address,
  contentsAt,
  READY,
  REQUESTED_AT,
  rowsAt,
  SHOWN_ID,
  withinBytes,
} from './message-rows.js';
import { addressOf, isNoneOf, RELAY_COLUMNS, type RelayColumns, relayRow, untilGap } from './relay-rows.js';
import { chunksOf, randomNumber, type SqlClient, type Statement } from './sql-client.js';

const BLOCKED_KEYS_PER_READ = 100;
const ROWS_PER_MOVE = 10_000;
const REFUSALS_PER_STATEMENT = 200;

type BlockedKey = Record<'hash' | 'retry' | 'revision', string>;

/** One owner's blocked keys and their messages. `RelayStore` says what each method does. */
export class HeldQueries {
  constructor(
    private readonly sql: SqlClient,
    private readonly owner: string,
  ) {}

  async read(
    { rows, bytes, except }: ReadLimits,
    skipped: readonly string[],
    rowsPerKey: number,
  ): Promise<RelayRow[]> {
    const { sql, owner } = this;
    const keys = await this.dueKeys(skipped, Math.min(rows, BLOCKED_KEYS_PER_READ));
    if (keys.length === 0) return [];
    const share = Math.min(Math.floor(rows / keys.length), rowsPerKey);
    const found = await sql.rows<RelayColumns>(({ table, text, bigint }) => {
      const oldest = ({ hash }: BlockedKey): string => `(
        SELECT ${RELAY_COLUMNS} FROM ${table('outbox')} o FORCE INDEX (PRIMARY)
        WHERE owner = ${text(owner)} AND place = ${bigint(hash)} AND ${isNoneOf(except.filter(({ stamp }) => stamp.endsWith(`-${hash}`)))}
        ORDER BY id, stamp LIMIT ${share})`;
      return `SELECT * FROM (${keys.map(oldest).join(' UNION ALL ')}) oldest ORDER BY id, stamp`;
    });
    // Each key's first message comes before any key's second.
    const inTurns = keys
      .flatMap((key) =>
        found.filter(({ hash }) => hash === key.hash).map((row, turn) => ({ ...row, turn, key })),
      )
      .sort((a, b) => a.turn - b.turn);
    const taken = withinBytes(inTurns, bytes).sort((a, b) => Number(a.id) - Number(b.id));
    if (taken.length === 0) return [];
    const contents = await contentsAt(sql, owner, taken);
    await sql.change(
      (statement) => `
        UPDATE ${this.keysAt(statement, [...new Set(taken.map(({ key }) => key))])}
        SET b.retry_at = ${statement.now()} WHERE b.retry_at = n.seen_retry_at`,
    );
    return untilGap(taken, (row) => {
      const content = contents.get(row);
      return content && relayRow(row, row.key.retry === REQUESTED_AT ? 'requested' : 'held', content);
    });
  }

  /** A row moves only while its key is blocked, and changes that key's revision, so no key is unblocked over it. */
  async hold(named: readonly RowIdentity[]): Promise<void> {
    const { sql, owner } = this;
    const addresses = named.map(addressOf);
    const hashes = [...new Set(addresses.map(({ place }) => place))];
    const highest = addresses.reduce((id, row) => Math.max(id, row.id), 0);
    for (let rows: (Address & { hash: string })[] | undefined; !rows || rows.length === ROWS_PER_MOVE;) {
      const chosen = (rows = await sql.rows<RelayColumns>(
        ({ table, text, bigint }) => `
          SELECT ${RELAY_COLUMNS} FROM ${table('outbox')} o FORCE INDEX (PRIMARY)
          WHERE owner = ${text(owner)} AND place = ${READY} AND id <= ${bigint(highest)} AND key_hash IN (${hashes.join(', ')})
          ORDER BY id, stamp LIMIT ${ROWS_PER_MOVE}`,
      ));
      if (chosen.length === 0) return;
      const keys = [...new Set(chosen.map(({ hash }) => hash))].map((hash) => [hash]);
      await sql.change(
        ({ table, text, bigint, now, numbers }) => `
          INSERT IGNORE INTO ${table('blocked_keys')} (owner, key_hash, retry_at, revision)
          SELECT ${text(owner)}, hash, ${now()}, ${bigint(randomNumber(sql.clock))} FROM ${numbers(['hash'], keys)} n`,
      );
      await sql.change(
        (statement) => `
          UPDATE ${rowsAt(statement, owner, chosen)} ${withKey(statement)}
          SET o.place = o.key_hash, b.revision = ${statement.bigint(randomNumber(sql.clock))}`,
      );
    }
  }

  async recordRefusals(refusals: readonly RefusedRow[]): Promise<RecordedRefusal[]> {
    const { sql, owner } = this;
    const recorded: RecordedRefusal[] = [];
    for (const chunk of chunksOf(refusals, REFUSALS_PER_STATEMENT)) {
      const rows = chunk.map((refused) => ({ ...refused, ...addressOf(refused) }));
      const errors = [...new Set(chunk.flatMap(({ error }) => error ?? []))];
      await sql.change((statement) => {
        const texts = errors.map((error) => statement.text(exactText(error)));
        const listed = rowsAt(statement, owner, rows, {
          tries: ({ attempts }) => attempts,
          reason: ({ error }) => (error === undefined ? 0 : errors.indexOf(error) + 1),
          pause_ms: ({ retryInMs }) => Math.ceil(retryInMs),
        });
        return `
          UPDATE ${listed} ${withKey(statement)}
          SET o.attempts = n.tries, o.error = COALESCE(ELT(n.reason, ${[...texts, 'NULL'].join(', ')}), o.error),
            b.retry_at = ${statement.now()} + n.pause_ms * 1000`;
      });
      const found = await sql.rows<{ item: string; shown: string }>(
        (statement) =>
          `SELECT item, ${SHOWN_ID} AS shown FROM ${rowsAt(statement, owner, rows, { item: (_, index) => index })}`,
      );
      for (const { item, shown } of found) {
        const { attempts, error } = chunk[Number(item)] as RefusedRow;
        if (error !== undefined) recorded.push({ id: shown, attempts, error });
      }
    }
    return recorded;
  }

  async unblockEmptyKeys(skipped: readonly string[]): Promise<void> {
    const keys = await this.dueKeys(skipped, BLOCKED_KEYS_PER_READ);
    const empty = keys.filter(({ message }) => message === null);
    if (empty.length === 0) return;
    await this.sql.change(
      (statement) => `DELETE b FROM ${this.keysAt(statement, empty)} WHERE b.revision = n.seen_revision`,
    );
  }

  /** The blocked keys whose turn has come, each with one of its messages. The keys that have waited longest come first. */
  private dueKeys(
    skipped: readonly string[],
    limit: number,
  ): Promise<(BlockedKey & { message: string | null })[]> {
    return this.sql.rows(
      ({ table, text, now }) => `
        SELECT key_hash AS hash, retry_at AS retry, revision,
          (SELECT id FROM ${table('outbox')} o FORCE INDEX (PRIMARY) WHERE o.owner = b.owner AND o.place = b.key_hash LIMIT 1) AS message
        FROM ${table('blocked_keys')} b FORCE INDEX (by_retry)
        WHERE owner = ${text(this.owner)} AND retry_at <= ${now()} AND key_hash NOT IN (${[READY, ...skipped.map(Number)].join(', ')})
        ORDER BY retry_at LIMIT ${limit}`,
    );
  }

  /** Joins the blocked keys, as `b`, to a list `n` of what was read of them. */
  private keysAt({ numbers, table, text }: Statement, keys: readonly BlockedKey[]): string {
    const list = numbers(
      ['hash', 'seen_retry_at', 'seen_revision'],
      keys.map(({ hash, retry, revision }) => [hash, retry, revision]),
    );
    return `${list} n STRAIGHT_JOIN ${table('blocked_keys')} b FORCE INDEX (PRIMARY) ON b.owner = ${text(this.owner)} AND b.key_hash = n.hash`;
  }
}

const withKey = ({ table }: Statement): string =>
  `STRAIGHT_JOIN ${table('blocked_keys')} b FORCE INDEX (PRIMARY) ON b.owner = o.owner AND b.key_hash = o.key_hash`;
