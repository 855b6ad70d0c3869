import { performance } from 'node:perf_hooks';
import { cutToBytes, errorText } from '../../logging/text.js';
import { type Backoff, backoffDelay } from '../../options/backoff.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { Refusal, RelayQueries, RelayRow } from '../sql/relay-queries.js';
import type { RefusedKey, SendWindow } from './send-window.js';

const RETRY_BACKOFF: Backoff = { type: 'exponential', initialMs: 1000, maxMs: 60_000, jitter: true };
const MAX_ERROR_BYTES = 1024;
const WARNING_INTERVAL_MS = 60_000;

const idsFrom = (source: RelayRow['source'], rows: readonly RelayRow[]): string[] =>
  rows.filter((row) => row.source === source).map(({ id }) => id);

/** Moves rows from the tables into the send window, and their results back. Its methods must not overlap. */
export class TableSync {
  /** Rises with every row that is read or settled. */
  progress: number = 0;
  /** The last read of the outbox was cut short, so more is waiting. */
  isBehind: boolean = false;
  /** Scheduled or held messages are probably due, so looking for them should not wait for the next poll. */
  hasMoreDue: boolean = false;
  private quietUntil: number = 0;
  /** The number of messages that have become stuck since the last warning. */
  private unreported: number = 0;

  constructor(
    private readonly queries: RelayQueries,
    private readonly window: SendWindow,
    private readonly host: Pick<ExtensionHost, 'log' | 'notify'>,
    private readonly batchSize: number,
  ) {}

  /** Deletes what was confirmed, and holds what was refused. After a failure, the next call does the rest. */
  async settle(): Promise<void> {
    const { window, queries } = this;
    // Taken together, so that a refused message is never held before the earlier ones of its key are deleted.
    const [confirmed, refused] = [[...window.confirmed], [...window.refused.values()]];
    for (const source of ['outbox', 'held'] as const) {
      const ids = idsFrom(source, confirmed);
      if (ids.length === 0) continue;
      await queries.remove(source, ids);
      this.hasMoreDue ||= source === 'held';
    }
    for (const row of confirmed) window.confirmed.delete(row);
    if (refused.length > 0) await this.holdRefused(refused);
    this.progress += confirmed.length + refused.length;
  }

  /** Moves scheduled messages in, and tries blocked keys again, where their time has come. */
  async takeDue(): Promise<void> {
    const { window, queries } = this;
    const { scheduled, retry } = await queries.nextDue();
    this.hasMoreDue = false;
    if (scheduled !== null && scheduled <= 0)
      this.hasMoreDue = (await queries.moveDue(this.batchSize)) === this.batchSize;
    if (retry === null || retry > 0) return;
    const { busyKeys } = window;
    await queries.unblockEmptyKeys(busyKeys);
    const room = window.room();
    if (!room) return;
    const rows = await queries.readHeld(room, busyKeys);
    for (const row of rows) window.add(row);
    this.progress += rows.length;
  }

  /** Reads one batch of the outbox, and gives whether there may be room for another at once. */
  async takeReady(): Promise<boolean> {
    const room = this.window.room();
    this.isBehind = true;
    if (!room) return false;
    const rows = await this.queries.readReady(room);
    const blocked: string[] = [];
    let bytes = 0;
    for (const row of rows) {
      bytes += row.body.length;
      if (row.blocked) blocked.push(row.id);
      else this.window.add(row);
    }
    // Out of the outbox, the rows behind a stuck message cost later reads nothing.
    if (blocked.length > 0) await this.queries.hold(blocked);
    this.progress += rows.length;
    return (this.isBehind = rows.length === room.rows || bytes >= room.bytes);
  }

  private async holdRefused(refused: readonly RefusedKey[]): Promise<void> {
    const ids = refused.flatMap(({ rows }) => idsFrom('outbox', rows));
    const refusals = refused.map(({ rows: [first], error }): Refusal => {
      const attempts = Number(first.attempts) + 1;
      const text = cutToBytes(errorText(error), MAX_ERROR_BYTES);
      return { id: first.id, attempts, error: text, retryInMs: backoffDelay(RETRY_BACKOFF, attempts) };
    });
    if (ids.length > 0) await this.queries.hold(ids);
    await this.queries.recordRefusals(refusals);
    for (const { rows } of refused) this.window.forgetKey(rows[0].key);
    this.report(refusals);
  }

  /** One cause usually stops many messages, over many rounds, so the log gets at most one line a minute. */
  private report(refusals: readonly Refusal[]): void {
    for (const { id, attempts, error } of refusals)
      this.host.notify({ type: 'outbox-stuck', id, attempts, error });
    const fresh = refusals.filter(({ attempts }) => attempts === 1);
    this.unreported += fresh.length;
    const first = fresh[0] ?? refusals[0];
    if (!first || this.unreported === 0 || performance.now() < this.quietUntil) return;
    const more = this.unreported > 1 ? ` (and ${this.unreported - 1} more)` : '';
    this.unreported = 0;
    this.quietUntil = performance.now() + WARNING_INTERVAL_MS;
    this.host.log.warn(`Outbox message ${first.id}${more} is stuck, and will be tried again: ${first.error}`);
  }
}
