import { WaitGroup } from '../../async/wait-group.js';
import type { ReadLimits, RelayRow } from '../sql/relay-queries.js';

/** The bodies of one read stop at this size, so that large messages do not fill the memory. */
const BATCH_BYTES = 16 * 1024 * 1024;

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
 * key's messages go one confirm after another, since a refusal in a pipeline would let later ones overtake.
 */
export class SendWindow {
  /** Confirmed, and not deleted yet. */
  readonly confirmed = new Set<RelayRow>();
  /** A refused key stays here, and collects the rows that are read for it, until `forgetKey`. */
  readonly refused = new Map<string, RefusedKey>();
  private readonly keys = new Map<string, RelayRow[]>();
  private readonly sending = new WaitGroup();
  private term = new AbortController();
  private isFinishing: boolean = false;

  constructor(private readonly deps: SendWindowDeps) {}

  get isEmpty(): boolean {
    return this.keys.size === 0 && this.confirmed.size === 0;
  }

  /** The keys whose held messages are being sent. */
  get busyKeys(): string[] {
    return [...this.keys].flatMap(([key, [first]]) => (first?.source === 'held' ? [key] : []));
  }

  /** What the next read may bring, or `undefined` when the window is full. It holds two batches. */
  room(): ReadLimits | undefined {
    const { batchSize } = this.deps;
    const except: string[] = [];
    let bytes = 2 * BATCH_BYTES;
    for (const rows of [this.confirmed, ...this.keys.values()]) {
      for (const { id, body } of rows) {
        except.push(id);
        bytes -= body.length;
      }
    }
    const rows = Math.min(2 * batchSize - except.length, batchSize);
    return rows > 0 && bytes > 0 ? { rows, bytes: Math.min(bytes, BATCH_BYTES), except } : undefined;
  }

  add(row: RelayRow): void {
    const waiting = this.keys.get(row.key);
    if (waiting) return void waiting.push(row);
    const rows = [row];
    this.keys.set(row.key, rows);
    void this.sendKey(row.key, rows, this.term.signal);
  }

  forgetKey(key: string): void {
    this.keys.delete(key);
    this.refused.delete(key);
  }

  /** Gives up all that is not confirmed. The rows stay in the table, for whoever leads next. */
  abandon(): void {
    if (this.keys.size === 0) return;
    this.term.abort();
    this.term = new AbortController();
    this.keys.clear();
    this.refused.clear();
  }

  /** Starts no more messages, and resolves when those on their way have been answered. */
  finish(): Promise<void> {
    this.isFinishing = true;
    return this.sending.whenZero();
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
