import type {
  Outlook,
  ReadLimits,
  RecordedRefusal,
  RefusedRow,
  RelayRow,
  RelayStore,
  RowIdentity,
} from '../../../../lib/persistence/store/outbox-store.js';
import type { DatabaseClient } from './client.js';
import { type MessageQueue, type MessageRow, relayKeyOf, REQUESTED_MS, shownIdOf } from './tables.js';

const BLOCKED_KEYS_PER_READ = 100;
const NO_BODY = Buffer.alloc(0);

/** Each method is one statement. */
export class MemoryRelayStore implements RelayStore {
  private readonly queue: MessageQueue;

  constructor(
    private readonly client: DatabaseClient,
    private readonly owner: string,
  ) {
    this.queue = client.server.tables.queueOf(owner);
  }

  outlook(): Promise<Outlook> {
    const { rows, now } = this;
    return this.client.read((tables) => ({
      hasReady: rows(false).length > 0,
      scheduledMs: (tables.scheduledOf(this.owner)[0]?.[1].dueMs ?? Infinity) - now(),
      heldMs: Math.min(...this.queue.blockedKeys.values()) - now(),
    }));
  }

  ready({ rows, bytes, except }: ReadLimits, past?: RowIdentity): Promise<RelayRow[]> {
    const isKnown = among(except);
    const isBlocked = (row: MessageRow): boolean => this.queue.blockedKeys.has(relayKeyOf(row));
    return this.client.read(() => {
      const found = this.rows(false).filter((row) => !isKnown(row) && !(past && isBlocked(row)));
      return upTo(bytes, found.slice(0, rows)).map((row) =>
        isBlocked(row)
          ? { ...relayRow(row, 'blocked'), envelope: '', body: NO_BODY }
          : relayRow(row, 'ready'),
      );
    });
  }

  hasOthersBehind(rows: readonly RelayRow[]): Promise<boolean> {
    const keys = new Set(rows.map(({ key }) => key));
    const lowest = Math.min(...rows.map(({ id }) => Number(id)));
    return this.client.read(() =>
      this.rows(false).some((row) => row.id > lowest && !keys.has(relayKeyOf(row))),
    );
  }

  held(
    { rows, bytes, except }: ReadLimits,
    skipped: readonly string[],
    rowsPerKey: number,
  ): Promise<RelayRow[]> {
    const isKnown = among(except);
    return this.client.move(() => {
      const { blockedKeys } = this.queue;
      const keys = this.dueKeys(skipped).slice(0, rows);
      const share = Math.min(Math.floor(rows / keys.length), rowsPerKey);
      const held = this.rows(true).filter((row) => !isKnown(row));
      const inTurns = keys
        .flatMap((key) => [...held.filter((row) => relayKeyOf(row) === key).entries()].slice(0, share))
        .sort(([a], [b]) => a - b)
        .map(([, row]) => row);
      const found = upTo(bytes, inTurns)
        .sort((a, b) => a.id - b.id)
        .map((row) =>
          relayRow(row, blockedKeys.get(relayKeyOf(row)) === REQUESTED_MS ? 'requested' : 'held'),
        );
      for (const { key } of found) {
        // The key also goes behind those whose turn has come in this very millisecond.
        blockedKeys.delete(key);
        blockedKeys.set(key, this.now());
      }
      return found;
    });
  }

  moveDue(limit: number): Promise<number> {
    const { locks } = this.client.server;
    return this.client.move((tables) => {
      const due = tables
        .scheduledOf(this.owner)
        .filter(([key, { dueMs }]) => dueMs <= this.now() && !locks.isTaken(tables.scheduled.lockOf(key)))
        .slice(0, limit);
      for (const [key, row] of due) {
        tables.scheduled.committed.delete(key);
        this.queue.add({ ...row, id: tables.nextId() }, this.now());
      }
      return due.length;
    });
  }

  remove(rows: readonly RowIdentity[]): Promise<void> {
    const isNamed = among(rows);
    return this.client.move(() => void (this.queue.rows = this.queue.rows.filter((row) => !isNamed(row))));
  }

  hold(rows: readonly RowIdentity[]): Promise<void> {
    const isNamed = among(rows);
    const highest = Math.max(...rows.map(({ id }) => Number(id)));
    return this.client.move(() => {
      const { blockedKeys } = this.queue;
      const keys = new Set(this.rows(false).filter(isNamed).map(relayKeyOf));
      for (const row of this.rows(false)) row.isHeld = row.id <= highest && keys.has(relayKeyOf(row));
      for (const key of keys) if (!blockedKeys.has(key)) blockedKeys.set(key, this.now());
    });
  }

  recordRefusals(refusals: readonly RefusedRow[]): Promise<RecordedRefusal[]> {
    return this.client.move(() =>
      refusals.flatMap((refusal) => {
        const row = this.rows(true).find(among([refusal]));
        if (!row) return [];
        const { attempts, error, retryInMs } = refusal;
        row.attempts = attempts;
        row.error = error ?? row.error;
        this.queue.blockedKeys.set(relayKeyOf(row), this.now() + Math.ceil(retryInMs));
        return error === undefined ? [] : { id: shownIdOf(row), attempts, error };
      }),
    );
  }

  unblockEmptyKeys(skipped: readonly string[]): Promise<void> {
    return this.client.move(() => {
      const used = new Set(this.rows(true).map(relayKeyOf));
      for (const key of this.dueKeys(skipped)) if (!used.has(key)) this.queue.blockedKeys.delete(key);
    });
  }

  private readonly now = (): number => this.client.server.now;

  private readonly rows = (isHeld: boolean): MessageRow[] =>
    this.queue.rows.filter((row) => row.isHeld === isHeld);

  /** The keys that have waited longest come first. */
  private dueKeys(skipped: readonly string[]): string[] {
    return [...this.queue.blockedKeys]
      .filter(([key, turnMs]) => turnMs <= this.now() && !skipped.includes(key))
      .sort(([, a], [, b]) => a - b)
      .slice(0, BLOCKED_KEYS_PER_READ)
      .map(([key]) => key);
  }
}

function among(named: readonly RowIdentity[]): (row: MessageRow) => boolean {
  const stamps = new Set(named.map(({ id, stamp }) => `${id} ${stamp}`));
  return ({ id, createdMs }) => stamps.has(`${id} ${createdMs}`);
}

/** The row that passes the limit is the last. */
function upTo(bytes: number, rows: readonly MessageRow[]): MessageRow[] {
  let sum = 0;
  return rows.filter(({ body }) => (sum += body.length) - body.length < bytes);
}

function relayRow(row: MessageRow, found: RelayRow['found']): RelayRow {
  const { id, createdMs, attempts, envelope, body } = row;
  return { id: String(id), stamp: String(createdMs), key: relayKeyOf(row), found, attempts, envelope, body };
}
