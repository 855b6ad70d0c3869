import { type Backoff, backoffDelay } from '../../primitives/backoff.js';
import type { Clock } from '../../primitives/clock.js';
import { errorText } from '../../primitives/errors.js';
import type { ExtensionHost } from '../../runtime/extension.js';
import type { RecordedRefusal, RefusedRow, RelayRow, RelayStore } from '../store/outbox-store.js';
import { LULL_PAUSE_MS, ScanBudget } from './pacing.js';
import { Postponement } from './row-sender.js';
import type { RefusedKey, SendWindow } from './send-window.js';

interface TableSyncDeps {
  readonly store: RelayStore;
  readonly clock: Clock;
  readonly window: SendWindow;
  readonly stuck: StuckReport;
  readonly batchSize: number;
  readonly pollMs: number;
}

/** Moves rows from the tables into the send window, and their results back. Its methods must not overlap. */
export class TableSync {
  /** Rises with every row that is read or settled. */
  progress: number = 0;
  /** The last read of the outbox was cut short, so more is waiting. */
  isBehind: boolean = false;
  /** The last `take` looked at all the tables and found nothing to do, and the window was empty. */
  isIdle: boolean = false;
  private readonly readsPast: ScanBudget;
  private readonly looksBehind: ScanBudget;
  /** The last read of the outbox found rows, so the next is made without asking first. */
  private hadReady: boolean = false;
  /** When to look for scheduled and held messages again, while the outbox keeps the relay busy. */
  private lookAt: number = 0;
  private dueAt: number = Infinity;

  constructor(private readonly deps: TableSyncDeps) {
    this.readsPast = new ScanBudget(deps.clock);
    this.looksBehind = new ScanBudget(deps.clock);
  }

  /** How long until the next scheduled message or retry that is known. */
  get msUntilDue(): number {
    return Math.max(Math.ceil(this.dueAt - this.deps.clock.elapsed()), 1);
  }

  /** Deletes what was confirmed, and holds what was refused. After a failure, the next call does the rest. */
  async settle(): Promise<void> {
    const { window } = this.deps;
    // Taken together, so that a refused message is never held before the earlier ones of its key are deleted.
    const [confirmed, refused] = [[...window.confirmed], [...window.refused.values()]];
    if (confirmed.length > 0) await this.deps.store.remove(confirmed);
    for (const row of confirmed) {
      window.confirmed.delete(row);
      if (row.found !== 'ready' && !window.hasEnoughOf(row.key)) this.lookAt = 0;
    }
    if (refused.length > 0) await this.holdRefused(refused);
    this.progress += confirmed.length + refused.length;
  }

  /** Fills the window, and gives whether there may be more to take at once. An idle relay runs one statement here. */
  async take(isForced: boolean): Promise<boolean> {
    const { progress } = this;
    const now = this.deps.clock.elapsed();
    const isTime =
      isForced || (!this.hadReady && this.deps.window.isEmpty) || now >= Math.min(this.lookAt, this.dueAt);
    let hasReady = this.hadReady;
    if (isTime) hasReady = await this.takeDue();
    else hasReady ||= (await this.deps.store.outlook()).hasReady;
    if (!hasReady) this.hadReady = this.isBehind = false;
    const hasMore = hasReady && (await this.takeReady());
    this.isIdle = isTime && this.progress === progress && this.deps.window.isEmpty;
    return hasMore;
  }

  /** Moves scheduled messages in, and reads held ones, where their time has come. Gives whether the outbox has rows. */
  private async takeDue(): Promise<boolean> {
    const { batchSize, pollMs } = this.deps;
    const { hasReady, scheduledMs, heldMs } = await this.deps.store.outlook();
    const now = this.deps.clock.elapsed();
    this.lookAt = now + Math.min(pollMs, LULL_PAUSE_MS);
    this.dueAt = now + Math.min(...[scheduledMs, heldMs].filter((ms) => ms > 0));
    const moved = scheduledMs <= 0 ? await this.deps.store.moveDue(batchSize) : 0;
    if (moved === batchSize) this.lookAt = 0;
    if (heldMs <= 0) await this.takeHeld();
    return hasReady || moved > 0;
  }

  private async takeHeld(): Promise<void> {
    const { window, store } = this.deps;
    await store.unblockEmptyKeys(window.suppliedKeys);
    const room = window.room('held');
    if (!room) return;
    const { term } = window;
    this.add(await store.held(room, window.suppliedKeys, window.rowsPerHeldKey), term);
  }

  private async takeReady(): Promise<boolean> {
    const { window } = this.deps;
    const room = window.room('ready');
    this.isBehind = true;
    if (!room) return this.setLongRunsAside();
    const { term } = window;
    const rows = await this.deps.store.ready(room);
    const blocked = rows.filter(({ found }) => found === 'blocked');
    this.add(rows, term);
    this.hadReady = rows.length > 0;
    // Out of the outbox, the rows behind a stuck message or a long run cost later reads nothing.
    if (blocked.length > 0) await this.deps.store.hold(blocked);
    const bytes = rows.reduce((sum, { body }) => sum + body.length, 0);
    this.isBehind = rows.length === room.rows || bytes >= room.bytes;
    if (!this.isBehind) return false;
    if (blocked.length > rows.length / 2) await this.readPast(blocked.at(-1) as RelayRow);
    return (await this.setLongRunsAside()) || !window.isBusy;
  }

  /** Moving a very long run aside takes seconds, and reading past it far less. */
  private async readPast(blocked: RelayRow): Promise<void> {
    const { window } = this.deps;
    const [room, { term }] = [window.room('ready'), window];
    if (room) this.add((await this.readsPast.run(() => this.deps.store.ready(room, blocked))) ?? [], term);
  }

  /**
   * One key moves at one confirm for each message. Where such keys fill the window and others wait behind them, their
   * messages move to the held ones, from which keys take turns. Gives whether that has made room.
   */
  private async setLongRunsAside(): Promise<boolean> {
    const { window } = this.deps;
    const runs = window.crowdingRuns();
    if (runs.length === 0 || !(await this.looksBehind.run(() => this.deps.store.hasOthersBehind(runs))))
      return false;
    this.looksBehind.reset();
    for (const { key } of runs) window.shorten(key);
    await this.deps.store.hold(runs);
    this.lookAt = 0;
    return true;
  }

  /** What was read before the window was given up may have been sent by another relay since, or may follow a gap. */
  private add(rows: readonly RelayRow[], term: AbortSignal): void {
    this.progress += rows.length;
    if (term.aborted) return;
    for (const row of rows) if (row.found !== 'blocked') this.deps.window.add(row);
  }

  private async holdRefused(refused: readonly RefusedKey[]): Promise<void> {
    const { window, stuck, store } = this.deps;
    // After a failover, a message that was read from the held ones may be in the outbox again.
    await store.hold(refused.flatMap(({ rows }) => rows));
    const refusals = refused.map(({ rows, error }) => stuck.refusalOf(rows[0], error));
    const recorded = await store.recordRefusals(refusals);
    for (const { rows } of refused) window.forgetKey(rows[0].key);
    stuck.announce(recorded);
  }
}

const RETRY_BACKOFF: Backoff = { type: 'exponential', initialMs: 1000, maxMs: 60_000, jitter: true };
const MAX_ERROR_BYTES = 1024;
const WARNING_INTERVAL_MS = 60_000;

/** What the table, the monitor and the log are told about messages that the broker refused. */
export class StuckReport {
  private quietUntil: number = 0;
  /** The number of messages that have become stuck since the last warning. */
  private unreported: number = 0;

  constructor(private readonly host: Pick<ExtensionHost, 'log' | 'notify' | 'clock'>) {}

  refusalOf({ id, stamp, attempts }: RelayRow, cause: unknown): RefusedRow {
    const { reason, retryInMs } =
      cause instanceof Postponement
        ? cause
        : { reason: errorText(cause), retryInMs: backoffDelay(RETRY_BACKOFF, attempts + 1, this.host.clock) };
    if (reason === undefined) return { id, stamp, attempts, error: undefined, retryInMs };
    const error = this.host.log.redactor.excerpt(reason, MAX_ERROR_BYTES);
    return { id, stamp, attempts: attempts + 1, error, retryInMs };
  }

  /** One cause usually stops many messages, over many rounds, so the log gets at most one line a minute. */
  announce(refusals: readonly RecordedRefusal[]): void {
    for (const refusal of refusals) this.host.notify({ type: 'outbox-stuck', ...refusal });
    const fresh = refusals.filter(({ attempts }) => attempts === 1);
    this.unreported += fresh.length;
    const first = fresh[0] ?? refusals[0];
    if (!first || this.unreported === 0 || this.host.clock.elapsed() < this.quietUntil) return;
    const more = this.unreported > 1 ? ` (and ${this.unreported - 1} more)` : '';
    this.unreported = 0;
    this.quietUntil = this.host.clock.elapsed() + WARNING_INTERVAL_MS;
    this.host.log.warn(`Outbox message ${first.id}${more} is stuck, and will be tried again: ${first.error}`);
  }
}
