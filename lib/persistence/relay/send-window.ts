import { WaitGroup } from '../../primitives/async.js';
import type { ReadLimits, RelayRow } from '../store/outbox-store.js';

/** The bodies of one read stop at this size, so that large messages do not fill the memory. */
const BATCH_BYTES = 16 * 1024 * 1024;
/** This many messages of one key, or this many bytes, keep the key busy for a while. */
const LONG_RUN = { rows: 100, bytes: BATCH_BYTES / 8 };

const sizeOf = (rows: readonly RelayRow[]): number => rows.reduce((sum, { body }) => sum + body.length, 0);

export interface RefusedKey {
  /** The first one was refused, and the others have not been sent. */
  readonly rows: readonly [RelayRow, ...RelayRow[]];
  readonly error: unknown;
}

interface SendWindowDeps {
  readonly batchSize: number;
  /** Resolves with whether the broker confirmed the message; `false` only after an abort. Rejects when it refused. */
  send(row: RelayRow, signal: AbortSignal): Promise<boolean>;
  /** A batch has been confirmed, or nothing is being sent any more. */
  drained(): void;
}

/**
 * The messages that the relay has read, until the database knows what became of them. Keys are sent in parallel. One
 * key's messages go one confirm after another, since a refusal in a pipeline would let later ones overtake. What the
 * window has of a key is always that key's oldest messages, without a gap.
 */
export class SendWindow {
  /** Confirmed, and not deleted yet. */
  readonly confirmed = new Set<RelayRow>();
  /** A refused key stays here, and collects the rows that are read for it, until `forgetKey`. */
  readonly refused = new Map<string, RefusedKey>();
  private readonly keys = new Map<string, RelayRow[]>();
  private readonly sending = new WaitGroup();
  private abandoned = new AbortController();
  private isFinishing: boolean = false;

  constructor(private readonly deps: SendWindowDeps) {}

  get isEmpty(): boolean {
    return this.keys.size === 0 && this.confirmed.size === 0;
  }

  /** Whether more than a batch is still to be confirmed. Each read passes over all of those, so small reads cost much. */
  get isBusy(): boolean {
    let count = 0;
    for (const { length } of this.keys.values()) count += length;
    return count > this.deps.batchSize;
  }

  /** Aborts when the window is given up. */
  get term(): AbortSignal {
    return this.abandoned.signal;
  }

  /** The keys that need no more held messages for now. */
  get suppliedKeys(): string[] {
    return [...this.keys.keys()].filter((key) => this.hasEnoughOf(key));
  }

  get rowsPerHeldKey(): number {
    return Math.ceil(this.deps.batchSize / 2);
  }

  /** A key is read again when it is down to a quarter of its share, so that the reads are few and large. */
  hasEnoughOf(key: string): boolean {
    const rows = this.keys.get(key);
    if (!rows) return false;
    return (
      this.refused.has(key) || rows.length > this.deps.batchSize / this.keys.size / 4 || this.isLong(rows)
    );
  }

  /**
   * What the next read may bring, or `undefined` when the window is full. It holds two batches, of which held messages
   * take at most one, so that they never keep the relay from the outbox.
   */
  room(table: 'ready' | 'held'): ReadLimits | undefined {
    const { batchSize } = this.deps;
    const except = [...this.confirmed];
    for (const rows of this.keys.values()) for (const row of rows) except.push(row);
    const held = table === 'held' ? except.filter(({ found }) => found !== 'ready') : [];
    const rows = Math.min(2 * batchSize - except.length, batchSize - held.length);
    const bytes = Math.min(2 * BATCH_BYTES - sizeOf(except), BATCH_BYTES - sizeOf(held));
    return rows > 0 && bytes > 0 ? { rows, bytes, except } : undefined;
  }

  /** The last message of each long run from the outbox, if such runs crowd the window. */
  crowdingRuns(): RelayRow[] {
    const runs = [...this.keys.values()].filter(
      (rows) => rows.at(-1)?.found === 'ready' && this.isLong(rows),
    );
    const all = runs.flat();
    const isCrowded = all.length > this.deps.batchSize || sizeOf(all) > BATCH_BYTES || !this.room('ready');
    return isCrowded ? runs.flatMap((rows) => rows.slice(-1)) : [];
  }

  /** Forgets a key's messages but for the first, which is on its way. They are read again later. */
  shorten(key: string): void {
    this.keys.get(key)?.splice(1);
  }

  add(row: RelayRow): void {
    const waiting = this.keys.get(row.key);
    if (waiting) return void waiting.push(row);
    const rows = [row];
    this.keys.set(row.key, rows);
    void this.sendKey(row.key, rows, this.term);
  }

  forgetKey(key: string): void {
    this.keys.delete(key);
    this.refused.delete(key);
  }

  /** Gives up all that is not confirmed. The rows stay in the table, for whoever leads next. */
  abandon(): void {
    this.abandoned.abort();
    this.abandoned = new AbortController();
    this.keys.clear();
    this.refused.clear();
  }

  /** Starts no more messages, and resolves when those on their way have been answered. */
  finish(): Promise<void> {
    this.isFinishing = true;
    return this.sending.whenZero();
  }

  private isLong(rows: readonly RelayRow[]): boolean {
    const { length } = rows;
    return (
      length > 1 && (length >= Math.min(LONG_RUN.rows, this.rowsPerHeldKey) || sizeOf(rows) >= LONG_RUN.bytes)
    );
  }

  private async sendKey(key: string, rows: RelayRow[], signal: AbortSignal): Promise<void> {
    this.sending.add();
    try {
      while (rows[0] && !this.isFinishing) {
        if (!(await this.deps.send(rows[0], signal)) || signal.aborted) return;
        if (this.confirmed.add(rows.shift() as RelayRow).size === this.deps.batchSize) this.deps.drained();
      }
      if (rows.length === 0) this.keys.delete(key);
    } catch (error) {
      if (!signal.aborted) this.refused.set(key, { rows: rows as [RelayRow], error });
    } finally {
      this.sending.remove();
      if (this.sending.count === 0) this.deps.drained();
    }
  }
}
